//! `concise state`: copies a controller's state between a folder and etcd.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use controller::store::{Embedded, Store};
use controller::{ChangeError, cluster};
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

pub fn run(args: &Args) -> Result<(), ChangeError> {
    let (Verb::Import { ends, .. } | Verb::Export(ends)) = &args.verb;
    let settings = ends.etcd.settings()?.context("give --etcd")?;
    let folder = ends.folder.display();
    let open = || Embedded::open(StateFolder::open(&ends.folder)?);
    let (header, way) = match args.verb {
        Verb::Import { .. } if !Embedded::exists(&ends.folder) => {
            return Err(anyhow!("{folder} holds no controller's state").into());
        }
        Verb::Import { replace, .. } => {
            let import = || cluster::import(&open()?, &settings, replace);
            let header = progress::during("copying", import).map_err(|error| match error {
                ChangeError::InDoubt(error) => ChangeError::InDoubt(error.context(
                    "it is not known whether etcd took the state; import it again with --replace",
                )),
                refusal => refusal,
            })?;
            (header, format!("from {folder} to etcd"))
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
