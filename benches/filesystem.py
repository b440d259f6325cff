#!/usr/bin/env python3
"""Times a Holdfast mount beside fuse2fs and the kernel's ext4, in one run. Needs root, fuse2fs, mkfs.ext4 and tar.

    benches/filesystem.py target/release/holdfast [--rounds 3]

Each job gets a new file system, and the three take turns. Writing jobs end with a sync. Reading follows a new mount
and a new server, so the data comes from the host's page cache in each case.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

MIB = 1 << 20
TOPOLOGY = '[pool]\nname = "bench"\nlayout = "raid5"\n[[volume]]\nname = "vol"\nsize = "4GiB"\n' + "".join(
    f'[[disk]]\nname = "{name}"\npath = "{name}.img"\nsize = "2GiB"\n' for name in "abcd"
)

Mounter = Callable[[Path], AbstractContextManager[Path]]
Job = Callable[[Path], None]


def run(*command: str | Path, cwd: Path | None = None) -> None:
    subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.DEVNULL)


def holdfast(binary: Path) -> Mounter:
    @contextmanager
    def mounted(folder: Path) -> Iterator[Path]:
        is_new = not (folder / "cluster.toml").exists()
        (folder / "cluster.toml").write_text(TOPOLOGY)
        with subprocess.Popen([binary, "up"], cwd=folder, stdout=subprocess.PIPE, text=True) as server:
            try:
                if not any(line.startswith("Serving") for line in server.stdout or []):
                    raise SystemExit("the pool did not start")
                if is_new:
                    run(binary, "fs", "format", "vol", cwd=folder)
                run(binary, "fs", "mount", "vol", "mnt", cwd=folder)
                yield folder / "mnt"
            finally:
                server.terminate()
                server.communicate()

    return mounted


def ext4_image(folder: Path) -> Path:
    image = folder / "ext4.img"
    if not image.exists():
        run("mkfs.ext4", "-q", image, "4G")
    return image


@contextmanager
def kernel_ext4(folder: Path) -> Iterator[Path]:
    run("mount", "-o", "loop", ext4_image(folder), folder / "mnt")
    try:
        yield folder / "mnt"
    finally:
        run("umount", folder / "mnt")


@contextmanager
def fuse2fs(folder: Path) -> Iterator[Path]:
    image, mount = ext4_image(folder), folder / "mnt"
    with subprocess.Popen(["fuse2fs", "-f", image, mount], stdout=subprocess.DEVNULL) as server:
        while not mount.is_mount():
            if server.poll() is not None:
                raise SystemExit("fuse2fs did not start")
            time.sleep(0.01)
        try:
            yield mount
        finally:
            run("umount", "--lazy", mount)


def sync(mount: Path) -> None:
    """The FUSE file systems make everything durable when any file is synced, and the kernel's when it is as a whole."""
    run("sync", "--file-system", mount)
    with open(mount / "synced", "wb") as file:
        os.fsync(file.fileno())


def create_files(mount: Path) -> None:
    for number in range(1000):
        (mount / f"file-{number}").write_bytes(b"x" * 100)
    sync(mount)


def write_gib(mount: Path) -> None:
    piece = os.urandom(MIB)
    with open(mount / "large", "wb", buffering=0) as file:
        for _ in range(1024):
            file.write(piece)
        os.fsync(file.fileno())


def read_gib(mount: Path) -> None:
    room = bytearray(MIB)
    with open(mount / "large", "rb", buffering=0) as file:
        if sum(iter(lambda: file.readinto(room), 0)) != 1024 * MIB:
            raise SystemExit("the file came back short")


def used_blocks(mount: Path) -> int:
    space = os.statvfs(mount)
    return (space.f_blocks - space.f_bfree) * space.f_frsize // 4096


def measure(mounter: Mounter, job: Job, preparation: Job | None, scratch: Path) -> tuple[float, int]:
    """The seconds that the job takes, and the blocks by which it fills the file system."""
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        folder = Path(name)
        (folder / "mnt").mkdir()
        if preparation:
            with mounter(folder) as mount:
                preparation(mount)
            with mounter(folder) as mount:
                job(mount)
        with mounter(folder) as mount:
            blocks, start = used_blocks(mount), time.perf_counter()
            job(mount)
            return time.perf_counter() - start, used_blocks(mount) - blocks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default="", help="run the jobs whose names start with this")
    arguments = parser.parse_args()
    mounters: list[Mounter] = [holdfast(arguments.binary.resolve()), fuse2fs, kernel_ext4]

    with tempfile.TemporaryDirectory(prefix="holdfast-bench-") as name:
        scratch, archive = Path(name), Path(name) / "include.tar"
        run("tar", "cf", archive, "-C", "/usr", "include")

        def unpack(mount: Path) -> None:
            run("tar", "xf", archive, "-C", mount)
            sync(mount)

        jobs: list[tuple[str, Job, Job | None]] = [
            ("Unpack /usr/include", unpack, None),
            ("Create 1,000 files", create_files, None),
            ("Write 1 GiB", write_gib, None),
            ("Read 1 GiB", read_gib, write_gib),
        ]
        print("| Job | Holdfast | fuse2fs | ext4 | To fuse2fs | To ext4 | Blocks of each |\n" + "|---" * 7 + "|")
        for title, job, preparation in (job for job in jobs if job[0].startswith(arguments.only)):
            rounds = [[measure(each, job, preparation, scratch) for each in mounters] for _ in range(arguments.rounds)]
            times = [[seconds for seconds, _ in results] for results in zip(*rounds)]
            ours, *theirs = (statistics.median(each) for each in times)
            cells = [f"{statistics.median(each):.2f} s ({min(each):.2f} to {max(each):.2f})" for each in times]
            cells += [f"{each / ours:.1f}x" for each in theirs]
            cells.append("; ".join(f"{blocks:,}" for _, blocks in rounds[0]))
            print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
