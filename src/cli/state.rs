//! `concise state`: copies a controller's state between a folder and etcd.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use controller::cluster;
use controller::store::{Embedded, Store};
use daemon::file::StateFolder;

use super::etcd::EtcdFlags;
use super::output::Stdout;
use super::progress;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Copy a state folder into etcd. No controller may be running on either
    Import {
        #[command(flatten)]
        ends: Ends,

        /// Replace a state that etcd already holds
        #[arg(long, help_heading = None)]
        replace: bool,
    },
    /// Copy the state in etcd into a new state folder, which is also a backup
    Export(Ends),
}

#[derive(clap::Args)]
#[command(mut_arg("etcd", |etcd| etcd.required(true)))]
struct Ends {
    /// The state folder, as `concise controller --state` takes it
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    #[command(flatten)]
    etcd: EtcdFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let (Verb::Import { ends, .. } | Verb::Export(ends)) = &args.verb;
    let (settings, folder) = (ends.etcd.settings()?.context("give --etcd")?, ends.folder.display());
    let open = || Embedded::open(StateFolder::open(&ends.folder)?);
    let (header, way) = match args.verb {
        Verb::Import { replace, .. } => {
            ensure!(Embedded::exists(&ends.folder), "{folder} holds no controller's state");
            let import = || cluster::import(&open()?, &settings, replace);
            (progress::during("copying", import)?, format!("from {folder} to etcd"))
        }
        Verb::Export(_) => {
            let open_empty = || {
                let store = open()?;
                ensure!(
                    store.header()?.is_none(),
                    "{folder} already holds a state; name a new folder"
                );
                Ok(store)
            };
            let export = || cluster::export(&settings, open_empty);
            (progress::during("copying", export)?, format!("from etcd to {folder}"))
        }
    };
    Ok(writeln!(Stdout, "copied version {}, matching {}, {way}", header.version, header.fields)?)
}
