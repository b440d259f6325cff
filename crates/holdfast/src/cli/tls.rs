//! `holdfast tls`.

use std::path::{Path, PathBuf};

use clap::ValueHint;

use crate::failure::Result;
use crate::pki::{self, Issued};

/// Make and renew certificates for NBD over TLS
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  holdfast tls init pki --host nas.example.org   Write an authority, and certificates for a server and a client
  holdfast tls add-client pki laptop             Write the folder `laptop`, to copy to another client
  holdfast tls renew pki                         Replace the certificates in `pki` before they expire

To renew a client on another machine, give it a new folder from `add-client`.")]
pub enum Command {
    /// Write an authority, and a server's and a client's certificate and key. Overwrites nothing
    #[command(after_help = "Examples:
  holdfast tls init pki --host nas.example.org
  holdfast tls init pki --host nas --host 192.0.2.7 --host localhost")]
    Init {
        /// Where to write them. It is created if absent
        #[arg(value_hint = ValueHint::DirPath)]
        folder: PathBuf,
        /// A name or address that clients use for the server. May be repeated
        #[arg(long = "host", value_name = "NAME", required = true, value_delimiter = ',', value_parser = pki::check_host)]
        hosts: Vec<String>,
        #[command(flatten)]
        lifetime: Lifetime,
    },
    /// Write a folder with a new key and certificate for one more client. Overwrites nothing
    #[command(after_help = "Examples:
  holdfast tls add-client pki laptop
  holdfast tls add-client pki guest --days 7")]
    AddClient {
        /// The authority's folder, from `tls init`
        #[arg(value_hint = ValueHint::DirPath)]
        folder: PathBuf,
        /// The client's folder. It is created if absent
        #[arg(value_hint = ValueHint::DirPath)]
        destination: PathBuf,
        #[command(flatten)]
        lifetime: Lifetime,
    },
    /// Replace the server's and the client's certificate, and keep their keys. A running server needs no restart
    #[command(after_help = "Examples:
  holdfast tls renew pki
  holdfast tls renew pki --host nas --host 192.0.2.8   Change the server's names too")]
    Renew {
        /// The authority's folder, from `tls init`
        #[arg(value_hint = ValueHint::DirPath)]
        folder: PathBuf,
        /// A name or address that clients use for the server. May be repeated [default: those that it has]
        #[arg(long = "host", value_name = "NAME", value_delimiter = ',', value_parser = pki::check_host)]
        hosts: Vec<String>,
        #[command(flatten)]
        lifetime: Lifetime,
    },
}

#[derive(clap::Args)]
pub struct Lifetime {
    /// How long the server's or client's certificate is valid
    #[arg(long, value_name = "N", default_value_t = 1825, value_parser = clap::value_parser!(u16).range(1..=10950))]
    days: u16,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Init { folder, hosts, lifetime } => {
            report(&folder, pki::init(&folder, hosts, lifetime.days)?)?;
            let path = toml_edit::Value::from(folder.canonicalize()?.to_string_lossy().as_ref());
            say!("\nTo require TLS, add this under [nbd] in the topology:    tls = {path}")?;
            say!("A client needs ca-cert.pem, client-cert.pem and client-key.pem. Give nobody the other keys.")
        }
        Command::AddClient { folder, destination, lifetime } => {
            report(&destination, pki::add_client(&folder, &destination, lifetime.days)?)
        }
        Command::Renew { folder, hosts, lifetime } => report(&folder, pki::renew(&folder, hosts, lifetime.days)?),
    }
}

fn report(folder: &Path, issued: Issued) -> Result<()> {
    for name in issued.files {
        say!("Wrote {}.", folder.join(name).display())?;
    }
    say!("Valid until {}.", issued.last_day)
}
