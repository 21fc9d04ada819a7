//! Man pages and shell completions, made from the definitions of the flags.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

use super::output::Stdout;

pub fn completions(mut cli: Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "concise", &mut script);
    Ok(Stdout.write_all(&script)?)
}

pub fn pages(cli: Command, folder: &Path) -> Result<()> {
    clap_mangen::generate_to(cli, folder)
        .with_context(|| format!("cannot write {}", folder.display()))
}
