//! `concise bench`: its flags, the start of DPDK, and the printing of the results.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;
use dataplane::lcore::cpus::{self, CpuList, Cpus};
use dpdk::{Eal, EalOptions};
use model::layout::Layout;
use serde_json::json;

use super::flags::plain;
use super::output::Stdout;
use super::progress;
use crate::bench::{self, Report, Results};

/// The environment variable that makes glibc ask for huge pages for large blocks, as the Othello
/// table does for itself. glibc reads the variable only when a process starts.
const TUNABLES: (&str, &str) = ("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");

#[derive(clap::Args)]
pub struct Args {
    /// The table sizes to measure, as numbers of MAC addresses
    #[arg(long, value_name = "N,…", value_delimiter = ',', default_value = "1000000", value_parser = clap::value_parser!(u32).range(1024..=100_000_000))]
    names: Vec<u32>,

    /// The layout to measure. The compact layout is also compared with othello
    #[arg(long, value_name = "NAME", default_value = "othello", value_parser = plain::<Layout>)]
    layout: Layout,

    /// Do not measure DPDK's rte_efd table, which is slow to fill
    #[arg(long)]
    no_efd: bool,

    /// The CPU to run on [default: one that no other instance uses]
    #[arg(long, value_name = "LIST", value_parser = plain::<CpuList>)]
    lcores: Option<CpuList>,

    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    if std::env::var_os(TUNABLES.0).is_none() {
        let mut again = Command::new(std::env::current_exe()?);
        return Err(again
            .args(std::env::args_os().skip(1))
            .env(TUNABLES.0, TUNABLES.1)
            .exec()
            .into());
    }
    let cpus = Cpus::choose(args.lcores.as_ref())?;
    let megabytes = bench::megabytes(args.names.iter().max().map_or(0, |&most| most as usize));
    // With vectors wider than 128 bits, rte_efd gives wrong answers on Debian 12.
    let given = ["--force-max-simd-bitwidth=128".into()];
    let eal =
        Eal::start(&EalOptions { megabytes, pci: Vec::new(), cpu: cpus.lcores[0], given: &given })?;
    cpus::pin(&cpus.lcores[..1])?;
    if !eal.has_hugepages() {
        log::warn!(
            "too few hugepages are free for DPDK's tables, so every table is measured without \
             them; reserve some with vm.nr_hugepages"
        );
        rustix::thread::disable_transparent_huge_pages(true)?;
    }

    let (mut out, mut reports) = (Stdout, Vec::new());
    for &names in &args.names {
        log::info!("measuring with {names} names");
        let measure = || bench::run(&eal, args.layout, names as usize, !args.no_efd);
        let report = progress::during("measuring", measure)?;
        if !args.json {
            print(&mut out, args.layout, &report)?;
        }
        reports.push(report);
    }
    if args.json {
        writeln!(out, "{:#}", json!({ "hugepages": eal.has_hugepages(), "runs": reports }))?;
    }
    Ok(())
}

fn print(out: &mut impl Write, layout: Layout, report: &Report) -> io::Result<()> {
    let parts: [(_, &Results); 3] = [
        ("lookups", &report.lookups),
        ("skewed lookups", &report.skewed_lookups),
        ("forwarding", &report.forwarding),
    ];
    let table = if layout == Layout::Othello { "Othello" } else { "the compact table" };
    writeln!(out, "{} names: {table} uses the {}", report.names, report.kernel)?;
    for (what, results) in parts {
        writeln!(
            out,
            "{:32}million/s   {layout} / this       bytes a name",
            format!("{what}, {} names", report.names)
        )?;
        for (candidate, measurement) in results {
            let ratio = format!(
                "{:.2} ({:.2} to {:.2})",
                measurement.ratio.median, measurement.ratio.least, measurement.ratio.greatest
            );
            let size =
                measurement.bytes.map(|bytes| format!("{:.1}", bytes as f64 / report.names as f64));
            writeln!(
                out,
                "  {candidate:30}{:9.1}   {ratio:25}{:>8}",
                measurement.rate.median,
                size.unwrap_or_default()
            )?;
        }
    }
    Ok(())
}
