//! The `holdfast` command.

mod allocator;

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

fn main() -> std::process::ExitCode {
    allocator::shorten_purge_delay();
    holdfast::run_command_line()
}
