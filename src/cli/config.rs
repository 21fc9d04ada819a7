//! `--config`: a TOML file whose keys are a command's flags.
//!
//! The file is turned into flags, which are then parsed together with the flags that the user
//! typed. So every new flag is also a new key, and the same code checks both.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::de::{DeTable, DeValue};

const MAX_BYTES: u64 = 1 << 20;

/// Returns the arguments in `typed`, plus the flags from their `--config` file that they do not
/// override.
pub fn expand(cli: Command, mut typed: Vec<OsString>) -> Result<Vec<OsString>> {
    let mut cli = cli.ignore_errors(true);
    let Ok(matches) = cli.try_get_matches_from_mut(&typed) else { return Ok(typed) };
    let Some((name, given)) = matches.subcommand() else { return Ok(typed) };
    let Ok(Some(path)) = given.try_get_one::<PathBuf>("config") else { return Ok(typed) };
    let command = |name| cli.find_subcommand(name).expect("the subcommand exists");
    // `concise doctor` reads a forwarder's file, and uses the keys that both commands have.
    let (runs, owner) = (command(name), command(if name == "doctor" { "forward" } else { name }));

    let bytes = daemon::file::read_small(path, MAX_BYTES)?;
    // Decoding obeys a byte order mark. Invalid bytes are an error only outside comments.
    let text = encoding_rs::UTF_8.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n");
    let place = |at: usize| format!("{}:{}", path.display(), 1 + text[..at].matches('\n').count());
    let table = DeTable::parse(&text).map_err(|error| {
        anyhow!("{}: {}", place(error.span().map_or(0, |span| span.start)), error.message())
    })?;

    let (mut flags, mut last) = (Vec::new(), Vec::new());
    for (key, value) in table.get_ref() {
        let mut read = || {
            let arg = find(owner, key.get_ref())?;
            let values = values(arg, value.get_ref(), path)?;
            match arg.get_long() {
                _ if !takes_effect(runs, given, arg) => {}
                None => last.extend(values),
                Some(long) if arg.get_action().takes_values() => {
                    flags.extend(values.iter().map(|value| format!("--{long}={value}")))
                }
                Some(long) => flags.extend((values == ["true"]).then(|| format!("--{long}"))),
            }
            anyhow::Ok(())
        };
        read().with_context(|| format!("{}: {}", place(key.span().start), key.get_ref()))?;
    }
    typed.splice(2..2, flags.into_iter().map(OsString::from));
    if !last.is_empty() && typed.last().is_some_and(|word| word != "--") {
        typed.push("--".into());
    }
    typed.extend(last.into_iter().map(OsString::from));
    Ok(typed)
}

/// Finds the flag that `key` names. A key is a flag's name, in which `_` may stand for `-`. A flag
/// that can be repeated may also be named by its plural.
fn find<'a>(command: &'a Command, key: &str) -> Result<&'a Arg> {
    let name = |arg: &'a Arg| arg.get_long().unwrap_or(arg.get_id().as_str());
    let keys = || command.get_arguments().filter(|arg| !["config", "help"].contains(&name(arg)));
    let is_named = |arg: &&'a Arg| {
        name(arg) == key.replace('_', "-") || repeats(arg) && arg.get_id().as_str() == key
    };
    keys().find(is_named).with_context(|| {
        format!(
            "there is no such key; the keys are {}",
            keys().map(name).collect::<Vec<_>>().join(", ")
        )
    })
}

fn repeats(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

/// Whether a key of the file takes effect: `command` has the flag `arg`, and the user typed neither
/// that flag nor one that conflicts with it.
fn takes_effect(command: &Command, given: &ArgMatches, arg: &Arg) -> bool {
    let Some(arg) = command.get_arguments().find(|own| own.get_id() == arg.get_id()) else {
        return false;
    };
    let rules_out = |x, y| command.get_arg_conflicts_with(x).contains(&y);
    command
        .get_arguments()
        .filter(|other| {
            given.value_source(other.get_id().as_str()) == Some(ValueSource::CommandLine)
        })
        .all(|other| other != arg && !rules_out(other, arg) && !rules_out(arg, other))
}

/// Converts a key's value to the text that the user would have typed after each use of the flag.
fn values(arg: &Arg, value: &DeValue, file: &Path) -> Result<Vec<String>> {
    if !arg.get_action().takes_values() {
        return Ok(vec![value.as_bool().context("write true or false")?.to_string()]);
    }
    let mut values = match value {
        DeValue::Table(table) if repeats(arg) => table
            .iter()
            .map(|(name, value)| {
                let name = name.get_ref();
                let items =
                    value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items);
                let items: Result<Vec<_>> =
                    items.iter().map(|item| scalar(item.get_ref())).collect();
                Ok(format!("{name}={}", items.with_context(|| name.to_string())?.join(",")))
            })
            .collect::<Result<_>>()?,
        DeValue::Array(array) => {
            array.iter().map(|item| scalar(item.get_ref())).collect::<Result<_>>()?
        }
        value => vec![scalar(value)?],
    };
    if !repeats(arg) {
        values = vec![values.join(",")];
    }
    let is_path = arg.get_value_names().is_some_and(|names| names == ["FILE"] || names == ["DIR"]);
    for value in &mut values {
        ensure!(
            !value.contains(char::REPLACEMENT_CHARACTER),
            "the value is not UTF-8; save the file as UTF-8"
        );
        if is_path && value != "-" {
            *value = file.with_file_name(&value).display().to_string();
        }
        let alone = Arg::new("value").long("value").value_parser(arg.get_value_parser().clone());
        if let Err(error) =
            Command::new("").arg(alone).try_get_matches_from(["", &format!("--value={value}")])
        {
            let cause = std::error::Error::source(&error).map(ToString::to_string);
            bail!("`{value}`: {}", cause.unwrap_or(error.kind().to_string()));
        }
    }
    Ok(values)
}

fn scalar(value: &DeValue) -> Result<String> {
    Ok(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix())?.to_string()
        }
        DeValue::Float(number) => number.as_str().into(),
        DeValue::Table(_) => {
            bail!("write text or a number; put quotes around a name that contains a dot")
        }
        other => bail!("write text or a number, not this {}", other.type_str()),
    })
}
