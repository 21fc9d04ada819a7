//! `concise traffic`: builds a traffic profile from the flags, and then sends it or writes it to
//! files.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use daemon::overlap::Files;
use daemon::shutdown;
use dataplane::lcore::cpus::{self, CpuList, Cpus};
use dataplane::port::{PcapOutput, Plan, Transmit};
use model::action::Action;
use model::name::{Field, Match};
use model::port::{PortId, PortName};
use model::routes::{ReadOptions, Routes, Writer};
use model::synthetic::generate;
use model::text::count;

use super::flags::{RoutesFileFlags, UsageError, plain, seconds};
use super::output::Stdout;
use super::ports::{self, PortFlags};
use super::progress;
use super::tunnel::traffic::TunnelFlags;
use crate::traffic::{self, Expectation, Latency, Pace, Profile, Report, Run};

const LINK_WAIT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).args(["routes", "names"]))]
#[command(
    after_help = "Give each port the name that the forwarder uses for the other end of its link. \
                  Frames are sent on the first port. With the forwarder's vxlan: port among them, frames \
                  to its far ends are checked too. If that port is the first, frames are sent through \
                  it, on the second."
)]
pub struct Args {
    /// Send frames to the names in this routes file
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,

    /// Send frames to N generated names, which are the same in every run
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    names: Option<u32>,

    /// The actions to give to the generated names, in turn [default: each port except the first]
    #[arg(long, value_name = "ACTIONS", value_delimiter = ',', conflicts_with = "routes", value_parser = plain::<Action>)]
    to: Vec<Action>,

    /// Write the generated routes to this file, for the forwarder to load
    #[arg(long, value_name = "FILE", conflicts_with = "routes")]
    write_routes: Option<PathBuf>,

    /// Write the frames to this pcap file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,

    /// Also count the actions in this routes file as correct. Use it while the forwarder's routes
    /// are changing to those of this file
    #[arg(long, value_name = "FILE")]
    also: Option<PathBuf>,

    /// Expect the forwarder to run with --hairpin
    #[arg(long)]
    hairpin: bool,

    #[command(flatten)]
    reading: RoutesFileFlags,

    /// The number of frames to send [default: one for each name, unless --seconds is given]
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Stop sending after this many seconds
    #[arg(long, value_name = "S", value_parser = seconds)]
    seconds: Option<Duration>,

    /// The number of frames to send each second [default: as many as --window allows]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    rate: Option<u64>,

    /// The most frames in flight at once, or 0 for no limit
    #[arg(long, value_name = "N", default_value = "256")]
    window: u64,

    /// The size of each frame in bytes, including its check sequence, or imix for a mix of sizes
    #[arg(long, value_name = "N", default_value = "64", value_parser = sizes)]
    size: Box<[u16]>,

    /// The CPU to run on [default: one that no other instance uses]
    #[arg(long, value_name = "LIST", value_parser = plain::<CpuList>)]
    lcores: Option<CpuList>,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    tunnel: TunnelFlags,

    #[command(flatten)]
    ports: PortFlags,
}

fn sizes(text: &str) -> Result<Box<[u16]>, &'static str> {
    match text.parse() {
        Ok(size @ 64..) => Ok([size].into()),
        _ if text == "imix" => Ok([64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 64, 594].into()),
        _ => Err("write a size from 64 to 65535, or imix"),
    }
}

pub fn run(args: &Args) -> Result<()> {
    let mut options = args.ports.options();
    let tunnel = args.tunnel.take(&mut options)?;
    let ports = options.names();
    if ports.is_empty() && args.pcap.is_none() && args.write_routes.is_none() {
        bail!(UsageError(
            "give --port to send frames, or --pcap or --write-routes to write a file".into()
        ));
    }
    let files =
        options.files(Files::default()).reads("--routes", &args.routes).reads("--also", &args.also);
    files.writes("--write-routes", &args.write_routes).writes("--pcap", &args.pcap).check()?;
    let plan = ports::plan(&options)?;
    let routes = args
        .routes
        .as_deref()
        .map(|path| progress::read_routes(path, &args.reading.read_options()))
        .transpose()?;
    let fields = routes
        .as_ref()
        .map(|routes| routes.fields.clone())
        .or(args.reading.fields.clone())
        .unwrap_or_default();
    let to = match (&args.to[..], &ports[..]) {
        ([_, ..], _) => args.to.clone(),
        (_, [_, others @ ..]) if !others.is_empty() => {
            others.iter().cloned().map(Action::port).collect()
        }
        _ if args.write_routes.is_some() => {
            bail!(UsageError(
                "--write-routes needs --to, which lists the actions for the names".into()
            ))
        }
        _ => vec![Action::Drop],
    };
    let entrance = tunnel.as_ref().filter(|own| own.source.is_some()).map(|own| own.name.clone());
    let in_port = entrance.as_ref().or(ports.first()).map_or("in", PortName::as_str);
    let generated = || {
        (0..args.names.unwrap_or(0))
            .map(|index| generate::name(&fields, index.into(), in_port))
            .zip(to.iter().cycle())
    };

    if let Some(path) = &args.write_routes {
        progress::during("writing the routes", || write_routes(path, &fields, generated()))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if ports.is_empty() && args.pcap.is_none() {
        return Ok(());
    }

    let read_options = ReadOptions { fields: Some(fields.clone()), ..args.reading.read_options() };
    let also =
        args.also.as_deref().map(|path| progress::read_routes(path, &read_options)).transpose()?;
    let also: Option<HashMap<_, _>> = also.as_ref().map(|also| pairs(also).collect());
    let mut profile = Profile::new(&fields, &args.size, tunnel)?;
    let mut add = |name: &[u8], action: &Action| {
        let from = match fields.value(name, Field::InPort) {
            Some(port) if !ports.is_empty() && port != in_port.as_bytes() => {
                PortId::find(&str::from_utf8(port)?.parse()?, &ports)?
            }
            _ => PortId::new(0),
        };
        let tunnel = profile.tunnel.as_ref();
        let expectation = |action| Expectation::of(action, from, &ports, args.hairpin, tunnel);
        let other = also.as_ref().map_or(Some(action), |also| also.get(name).copied());
        let either = expectation(Some(action)).or(expectation(other));
        profile.push(name, [Some(action), other], from, either)
    };
    routes.iter().flat_map(pairs).try_for_each(|(name, action)| add(name, action))?;
    generated().try_for_each(|(name, action)| add(&name, action))?;
    ensure!(!profile.frames.is_empty(), "there are no routes to send frames to");

    if let Some(path) = &args.pcap {
        write_pcap(path, &profile, args.count.unwrap_or(profile.frames.len() as u64))?;
    }
    if ports.is_empty() {
        return Ok(());
    }
    let report = send(args, &plan, &mut profile)?;
    let printed = print(&report, args.json);
    ensure!(report.misdelivered + report.duplicated == 0, "frames came back that should not have");
    ensure!(
        report.received > 0 || report.expected == 0,
        "no frame came back; does the forwarder have these routes?"
    );
    printed
}

fn pairs(routes: &Routes) -> impl Iterator<Item = (&[u8], &Action)> {
    routes.iter().filter_map(|route| Some((route.name, &routes.actions[route.action(0)?])))
}

fn write_routes<'a>(
    path: &Path,
    fields: &Match,
    routes: impl Iterator<Item = (Vec<u8>, &'a Action)>,
) -> io::Result<()> {
    let mut writer = Writer::new(File::create(path)?, fields, &["action"])?;
    for (name, action) in routes {
        writer.row(&name, &[&action.to_string()])?;
    }
    writer.finish()
}

fn write_pcap(path: &Path, profile: &Profile, count: u64) -> Result<()> {
    let (mut recorder, mut frame) = (PcapOutput::create(path)?, Vec::new());
    for (number, at) in (0..profile.frames.len()).cycle().zip(0..count) {
        frame.resize(profile.frames[number].len.into(), 0);
        profile.write(number, &mut frame);
        recorder.record(Duration::from_micros(at), &frame)?;
    }
    recorder.flush()
}

fn send(args: &Args, plan: &Plan, profile: &mut Profile) -> Result<Report> {
    let mut cpus = Cpus::choose(args.lcores.as_ref())?;
    cpus.lcores.truncate(1);
    let mut open = ports::open(plan, &mut cpus.lcores)?;
    let longest = profile.frames.iter().map(|frame| usize::from(frame.len)).max().unwrap_or(0);
    ensure!(
        longest <= open.opener.pool.room(),
        "frames of {longest} bytes exceed the MTU; raise --mtu"
    );

    let deadline = Instant::now() + LINK_WAIT;
    for (port, name) in open.ports.iter().zip(plan.options.names()) {
        while !port.link.is_up() {
            ensure!(
                Instant::now() < deadline,
                "the link of port {name} did not come up; is the forwarder running?"
            );
            sleep(Duration::from_millis(10));
        }
    }
    // The far end may see its own link come up a moment after this end does.
    sleep(Duration::from_millis(200));
    if let Some(tunnel) = &mut profile.tunnel {
        traffic::introduce(tunnel, &mut open.ports, &open.opener.pool)?;
    }

    let shutdown = shutdown::flag_on_signals()?;
    let pace = Pace {
        count: args.count.unwrap_or(if args.seconds.is_some() {
            u64::MAX
        } else {
            profile.frames.len() as u64
        }),
        time: args.seconds.unwrap_or(Duration::MAX),
        rate: args.rate.map_or(1e12, |rate| rate as f64),
        window: if args.window == 0 { u64::MAX } else { args.window },
    };
    cpus::pin(&cpus.lcores[..1])?;
    log::info!("sending to {}", count(profile.frames.len(), "name"));
    let run = Run::new(profile, &mut open.ports, &open.opener.pool);
    progress::during("sending", || run.run(&pace, &shutdown))
}

fn print(report: &Report, json: bool) -> Result<()> {
    let Report {
        seconds,
        sent,
        received,
        lost,
        duplicated,
        misdelivered,
        foreign,
        mpps,
        gbps,
        latency_us,
        ..
    } = report;
    let mut out = Stdout;
    if json {
        writeln!(out, "{}", serde_json::to_string_pretty(report)?)?;
    } else {
        writeln!(
            out,
            "sent {} in {seconds:.2} s; {received} came back right: {mpps:.2} Mpps, \
             {gbps:.2} Gbit/s",
            count(*sent, "frame")
        )?;
        writeln!(
            out,
            "lost {lost}, misdelivered {misdelivered}, duplicated {duplicated}, foreign {foreign}"
        )?;
        if let Some(Latency { median, p99, greatest, .. }) = latency_us {
            writeln!(out, "latency: median {median:.1} µs, 99% {p99:.1}, greatest {greatest:.1}")?;
        }
    }
    Ok(())
}
