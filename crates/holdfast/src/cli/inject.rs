//! `holdfast chaos inject`.

use std::time::Duration;

use holdfast_cluster::{Death, Target};
use holdfast_device::sim::{Fault, FaultKind};
use holdfast_text::{parse_duration, parse_size, unknown};

use super::{Globals, parse};
use crate::admin::{Injection, PowerCut, Request, Survival};
use crate::failure::{Failure, Result};
use crate::host::Host;

/// Inject a fault into the running pool, where [chaos] in its topology allows it
#[derive(clap::Args)]
#[command(after_help = "Faults and their targets:
  kill, panic    disk:NAME, parity, cache, volumes or coordinator: the actor dies, and is started again
  die, vanish, hang, slow, sleep, read-error, write-error, flush-error, host-full
                 disk:NAME: lasts until it is healed, or for --count or --for
  flip, lost-write, misdirected-write, torn-write
                 disk:NAME: silent damage, once unless --count, --rate or --for is given
  heal           disk:NAME: ends its faults
  power-cut      VOL: disconnects its NBD clients, and loses or tears their unflushed writes

Examples:
  holdfast chaos inject kill disk:a
  holdfast chaos inject read-error disk:b --rate 10% --for 30s
  holdfast chaos inject power-cut vm")]
pub struct Args {
    /// What happens: see the list below
    fault: String,
    /// The actor, disk or volume that it happens to
    target: String,
    #[command(flatten)]
    disk: DiskOptions,
    /// What becomes of each unflushed write [default: mixed]
    #[arg(long, value_name = "HOW", help_heading = "For power-cut")]
    unflushed: Option<Survival>,
    /// Make the same choices as an earlier cut
    #[arg(long, value_name = "N", help_heading = "For power-cut")]
    seed: Option<u64>,
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "For disk faults")]
struct DiskOptions {
    /// The chance that it strikes an operation, as 0.1 or 10%
    #[arg(long, value_parser = rate)]
    rate: Option<f64>,
    /// End after striking this many times
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// End after this long
    #[arg(long = "for", value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// How long a slow disk takes [default: 100ms], or a sleeping one takes to wake [default: 8s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    delay: Option<Duration>,
    /// Strike only from this byte of the disk
    #[arg(long, value_name = "N", value_parser = parse_size)]
    offset: Option<u64>,
    /// Strike only this many bytes
    #[arg(long, value_name = "N", value_parser = parse_size)]
    length: Option<u64>,
}

impl DiskOptions {
    fn fault(&self, kind: FaultKind) -> Fault {
        let plain = Fault::new(kind);
        let start = self.offset.unwrap_or(0);
        let is_bounded = self.rate.is_some() || self.duration.is_some();
        Fault {
            kind,
            rate: self.rate.unwrap_or(plain.rate),
            range: self.offset.or(self.length).map(|_| start..start.saturating_add(self.length.unwrap_or(u64::MAX))),
            count: self.count.or(plain.count.filter(|_| !is_bounded)),
            duration: self.duration,
            delay: self.delay.unwrap_or(plain.delay),
        }
    }
}

fn rate(text: &str) -> Result<f64, String> {
    let (number, scale) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let rate = number.trim().parse::<f64>().ok().map(|number| number / scale);
    rate.filter(|rate| (0.0..=1.0).contains(rate)).ok_or_else(|| "give a chance from 0 to 1, or 0% to 100%".to_owned())
}

pub fn run(globals: &Globals, args: Args) -> Result<()> {
    let injection = injection(args).map_err(Failure::Usage)?;
    let (_, mut link) = Host::join(&globals.home()?)?;
    link.perform(Request::Inject(injection))?.iter().try_for_each(|notice| say!("{notice}"))
}

fn injection(args: Args) -> Result<Injection, String> {
    let name = args.fault.trim().to_lowercase().replace('_', "-");
    let disk = || match holdfast_chaos::parse_target(&args.target)? {
        Target::Disk(name) => Ok(name),
        _ => Err(format!("`{name}` is for a disk, so its target is disk:NAME")),
    };
    let injection = match (name.as_str(), name.parse::<FaultKind>()) {
        (_, Ok(kind)) => Injection::Fault { disk: disk()?, fault: args.disk.fault(kind) },
        ("kill", _) => Injection::Death(holdfast_chaos::parse_target(&args.target)?, Death::Kill),
        ("panic", _) => Injection::Death(holdfast_chaos::parse_target(&args.target)?, Death::Panic),
        ("heal", _) => Injection::Heal { disk: disk()? },
        ("power-cut", _) => Injection::PowerCut(PowerCut {
            volume: parse::volume_name(&args.target)?,
            survival: args.unflushed.unwrap_or(Survival::Mixed),
            seed: args.seed.unwrap_or_else(|| crate::random() % 1_000_000),
        }),
        _ => {
            let choices = [&["kill", "panic", "heal", "power-cut"], &FaultKind::ALL.map(FaultKind::name)[..]].concat();
            return Err(unknown("fault", &args.fault, &choices));
        }
    };
    let stray_disk_option = args.disk != DiskOptions::default() && !matches!(injection, Injection::Fault { .. });
    let stray_cut_option = (args.unflushed.is_some() || args.seed.is_some()) && name != "power-cut";
    if stray_disk_option || stray_cut_option {
        return Err(format!("`{name}` does not take these options; see `holdfast chaos inject --help`"));
    }
    Ok(injection)
}
