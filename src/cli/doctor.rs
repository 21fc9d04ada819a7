//! `concise doctor`: its flags, and the printing of the findings.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use dataplane::lcore::cpus::{CpuList, Cpus};
use dataplane::port::Plan;
use model::text::count;

use super::flags::plain;
use super::output::Stdout;
use super::ports::PortFlags;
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
    let printed = print(&findings, args.json);
    let problems = findings.iter().filter(|finding| finding.grade == Grade::Problem).count();
    ensure!(problems == 0, "{} would stop the forwarder", count(problems, "problem"));
    printed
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
