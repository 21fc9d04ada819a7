//! `concise doctor`: its flags, and the printing of the findings.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use clap::{Args as _, Command, FromArgMatches};
use dataplane::lcore::cpus::{CpuList, Cpus};
use dataplane::port::Plan;
use model::text::count;

use super::flags::plain;
use super::output::Stdout;
use super::ports::PortFlags;
use super::{config, forward_flags, preflight};
use crate::doctor::{Finding, Grade, Host};

#[derive(clap::Args)]
#[command(
    after_help = "Give a forwarder's ports or its --config to check for what that forwarder \
                        needs. This command changes nothing on the host."
)]
pub struct Args {
    /// The configuration file of the forwarder to check for
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// The CPUs that the forwarder would poll on, such as 2,4-7
    #[arg(long, value_name = "LIST", value_parser = plain::<CpuList>)]
    lcores: Option<CpuList>,

    /// Print the findings as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    ports: PortFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let (options, mut findings) = (args.ports.options(), Vec::new());
    if let Some(config) = args.config.as_ref().filter(|_| options.ports.is_empty()) {
        let says = format!("{} has none; give them under [ports]", config.display());
        findings.push(Grade::Problem.of("ports", says));
    }
    let cpus = Cpus::choose(args.lcores.as_ref()).or_else(|error| {
        findings.push(Grade::Problem.of("lcores", format!("{error:#}")));
        Cpus::choose(None)
    })?;
    findings.extend(Host::this().examine(&Plan::requirements(&options, &cpus.lcores)));
    if !options.ports.is_empty() {
        // A missing interface is also an error of the ports, and is reported once.
        let has_interfaces = findings.iter().all(|finding| finding.topic != "interface");
        let found = match forward_flags() {
            Ok(flags) => preflight::examine(&flags),
            Err(error) => vec![Grade::Problem.of("flags", format!("{error:#}"))],
        };
        findings
            .extend(found.into_iter().filter(|finding| has_interfaces || finding.topic != "ports"));
    }

    let printed = print(&findings, args.json);
    let problems = findings.iter().filter(|finding| finding.grade == Grade::Problem).count();
    ensure!(problems == 0, "{} would stop the forwarder", count(problems, "problem"));
    printed
}

/// Reads this command line as the flags of the forwarder that it describes.
fn forward_flags() -> Result<forward_flags::Args> {
    let cli = Command::new("concise")
        .subcommand(forward_flags::Args::augment_args(Command::new("forward")));
    let typed = std::env::args_os().skip(2).filter(|word| word != "--json");
    let words = config::expand(
        cli.clone(),
        ["concise".into(), "forward".into()].into_iter().chain(typed).collect(),
    )?;
    let matches = cli.try_get_matches_from(words).map_err(|error| {
        let text = error.to_string();
        let first_paragraph =
            text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        anyhow!(first_paragraph.split_whitespace().collect::<Vec<_>>().join(" "))
    })?;
    Ok(forward_flags::Args::from_arg_matches(matches.subcommand().expect("it was given").1)?)
}

fn print(findings: &[Finding], json: bool) -> Result<()> {
    if json {
        return Ok(writeln!(Stdout, "{}", serde_json::to_string_pretty(findings)?)?);
    }
    for finding in findings {
        let (grade, topic) = (finding.grade.word(), finding.topic);
        writeln!(Stdout, "{grade:8} {topic:12} {}", finding.says)?;
        finding.fix.iter().try_for_each(|fix| writeln!(Stdout, "{:21} $ {fix}", ""))?;
    }
    Ok(())
}
