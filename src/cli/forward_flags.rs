//! The flags of `concise forward`, and the checks of them that `concise doctor` makes too.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use agent::Journal;
use anyhow::{Context, Result, ensure};
use controller::fleet::SwitchSettings;
use controller::store::Embedded;
use daemon::file;
use daemon::overlap::Files;
use dataplane::forwarder::{Settings, StoredPorts};
use dataplane::lcore::cpus::CpuList;
use dataplane::port::Options;
use frame::{HashSeed, Mac};
use model::action::{Action, check_ports};
use model::layout::Layout;
use model::name::{Field, Match};
use model::port::{PortId, PortList, PortName};
use model::table::{Image, Width};
use model::text::number;
use othello::CellBits;
use pipeline::{Flags, FloodLimit};
use protocol::net::{Addr, Security};

use super::flags::{Daemon, RoutesFileFlags, Tls, plain, seconds};
use super::ports::PortFlags;
use super::router::flags::{AddressFlags, static_neighbor};
use super::tunnel::flags::OverlayFlags;
use super::vlans::VlanFlags;
use super::{controller_setup, sources};

#[derive(clap::Args)]
pub struct Args {
    /// The routes file to load, or - for stdin. It is ignored at the start if --state already holds
    /// routes. SIGHUP replaces all static routes with those in the file
    #[arg(long, value_name = "FILE")]
    pub routes: Option<PathBuf>,

    /// An image from `concise build` to forward by, instead of a routes file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["routes", "api", "learn", "openflow", "openflow_connect"])]
    pub image: Option<PathBuf>,

    #[command(flatten)]
    pub reading: RoutesFileFlags,

    /// The bits in each cell of the table: 1, 2, 4, 8, 16 or 32. Wider cells detect more unknown
    /// names [default: 16, or 32 from 66 different actions on]
    #[arg(long, value_name = "N")]
    pub cell_bits: Option<CellBits>,

    /// The layout of the table: othello, or compact, which takes little more than half the memory
    /// and is slower to change [default: the layout stored in --state, or othello]
    #[arg(long, value_name = "NAME", value_parser = plain::<Layout>)]
    pub layout: Option<Layout>,

    /// The action for unicast frames whose name has no route, which is a router's default route
    /// [default: drop, or flood with --learn]
    #[arg(long, value_name = "ACTION", value_parser = plain::<Action>)]
    pub unknown: Option<Action>,

    /// The action that takes the place of --unknown for frames that come in on this port. May be
    /// repeated
    #[arg(long, value_name = "PORT=ACTION", value_parser = port_and_action)]
    unknown_from: Vec<(PortName, Action)>,

    /// The action for frames that have no name, such as ARP frames when the match is ip_dst
    #[arg(long, value_name = "ACTION", default_value = "flood", value_parser = plain::<Action>)]
    pub no_name: Action,

    /// Let a route send a frame back out of the port that the frame came in on
    #[arg(long)]
    pub hairpin: bool,

    #[command(flatten)]
    pub vlans: VlanFlags,

    #[command(flatten)]
    addresses: AddressFlags,

    #[command(flatten)]
    overlay: OverlayFlags,

    /// The MAC of a neighbour on a routed port, which is then never asked for. May be repeated
    #[arg(long = "neighbor", value_name = "ADDRESS=MAC", value_parser = static_neighbor)]
    neighbors: Vec<(IpAddr, Mac)>,

    /// Changes the hash by which groups and pools share flows out. Give each tier of forwarders its
    /// own number, and the forwarders of one tier the same
    #[arg(long, value_name = "N", default_value = "0", value_parser = |text: &str| number(text, 64))]
    hash_seed: u64,

    /// The most flooded frames a second that each port may bring in. The rest are dropped
    #[arg(long, value_name = "N")]
    pub flood_limit: Option<u32>,

    /// The CPUs to poll on, such as 2,4-7 [default: one that no other instance uses]
    #[arg(long, value_name = "LIST", value_parser = plain::<CpuList>)]
    pub lcores: Option<CpuList>,

    /// Never let an idle lcore sleep, so that the first frames after an idle period are not delayed
    #[arg(long)]
    pub busy_poll: bool,

    /// The address on which to listen for a controller, `concise stats`, `concise port` and
    /// `concise capture` [default: a local socket that `concise stats` finds]
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    pub control: Option<Addr>,

    /// Let clients add and remove ports even if --control is a TCP address. Adding a port opens
    /// files and devices with the forwarder's rights
    #[arg(long)]
    pub remote_ports: bool,

    /// The address on which the built-in controller serves its HTTP API. This flag starts that
    /// controller even without --routes [default: a local socket that `concise route` finds]
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    pub api: Option<Addr>,

    /// A folder in which to store the routes for the next start. With an external controller, the
    /// last table is stored instead
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,

    /// Stop after this many seconds
    #[arg(long, value_name = "S", value_parser = seconds)]
    pub seconds: Option<Duration>,

    /// Write the counters to this file as JSON at exit
    #[arg(long, value_name = "FILE")]
    pub stats_json: Option<PathBuf>,

    #[command(flatten)]
    pub sources: sources::Args,

    #[command(flatten)]
    pub daemon: Daemon,

    #[command(flatten)]
    pub ports: PortFlags,

    #[command(flatten)]
    pub tls: Tls,
}

fn port_and_action(text: &str) -> Result<(PortName, Action), String> {
    let (port, action) = text.split_once('=').ok_or("write PORT=ACTION, such as web1=uplink")?;
    Ok((plain(port)?, plain(action)?))
}

impl Args {
    pub fn security(&self) -> Result<Security> {
        self.tls.security(self.control.iter().chain(&self.api).chain(self.sources.addresses()))
    }

    /// The ports of the flags, with their settings.
    pub fn options(&self) -> Result<Options> {
        let mut options = self.ports.options();
        let mut changes = self.vlans.changes(&options.names())?;
        self.addresses.add_to(&options.names(), &mut changes)?;
        let tunnels = options.ports.iter().filter(|port| port.settings.endpoint.is_some());
        let tunnels = Vec::from_iter(tunnels.map(|port| port.name.clone()));
        self.overlay.add_to((&options.names(), &tunnels), &mut changes)?;
        for (port, change) in options.ports.iter_mut().zip(changes) {
            let is_switched = change.addresses.is_none() && !tunnels.contains(&port.name);
            if self.vlans.are_given() && change.vlans.is_none() && is_switched {
                log::warn!(
                    "port {} has no VLAN mode, so it is a trunk for every VLAN, and its untagged \
                     frames are in none",
                    port.name
                );
            }
            port.settings = port.settings.changed(change);
        }
        Ok(options)
    }

    pub fn settings(&self, ports: &PortList) -> Result<Settings> {
        let unknown = self.unknown.clone().unwrap_or(if self.sources.learn {
            Action::Flood
        } else {
            Action::Drop
        });
        check_ports(&unknown, ports).context("--unknown")?;
        for (port, action) in &self.unknown_from {
            PortId::find(port, &ports.names)
                .and(check_ports(action, ports))
                .context("--unknown-from")?;
        }
        check_ports(&self.no_name, ports).context("--no-name")?;
        for (at, &(address, _)) in self.neighbors.iter().enumerate() {
            ensure!(
                ports.addressings.iter().any(|port| port.is_on_link(address)),
                "--neighbor: {address} is no host in the subnet of any --address"
            );
            let is_repeated = self.neighbors[..at].iter().any(|&(other, _)| other == address);
            ensure!(!is_repeated, "--neighbor: {address} is given twice");
        }
        let flags = Flags {
            unknown,
            unknown_from: self.unknown_from.clone(),
            no_name: self.no_name.clone(),
            hairpin: self.hairpin,
            flood_limit: self.flood_limit.map(FloodLimit::new),
            hash_seed: HashSeed::new(self.hash_seed),
            neighbors: self.neighbors.clone(),
            ..Flags::default()
        };
        Ok(Settings {
            flags,
            busy_poll: self.busy_poll,
            state: self.state.clone(),
            stored: StoredPorts::default(),
            files: self.files(),
        })
    }

    /// Checks that the counters can be written, and that no output would overwrite an input.
    pub fn check_files(&self, options: &Options) -> Result<()> {
        self.stats_json.as_deref().map_or(Ok(()), file::check_writable)?;
        options.files(self.files()).check()
    }

    pub fn stored_ports(&self, options: &Options) -> Result<StoredPorts> {
        let stored = self.state.as_deref().map(StoredPorts::read).transpose()?;
        Ok(stored.unwrap_or_default().beside(&options.ports))
    }

    /// The files that the forwarder reads and writes, apart from those of its ports.
    fn files(&self) -> Files {
        let state = self.state.iter().flat_map(|folder| {
            [&Embedded::files(folder)[..], &Journal::files(folder), &[StoredPorts::path(folder)]]
                .concat()
        });
        // A state's own image may be given as --image, which is then ignored.
        let image = self.image.iter().filter(|image| self.state.as_deref() != image.parent());
        let files = self.tls.files(self.daemon.files(Files::default()));
        let files = files.reads("--routes", &self.routes).reads("--image", image);
        files.writes("--state", state).writes("--stats-json", &self.stats_json)
    }

    /// The settings of the built-in controller, if the flags or the state call for one.
    pub fn controller<'a>(
        &'a self,
        ports: &PortList,
        security: &'a Security,
    ) -> Result<Option<controller_setup::Settings<'a>>> {
        let has_routes = self.state.as_deref().is_some_and(Embedded::exists);
        ensure!(
            !has_routes || self.image.is_none(),
            "the state holds a controller's routes; leave --image out, or use another --state"
        );
        let name = self.reading.switch.clone().map_or_else(|| "local".parse(), Ok)?;
        let has_journal = |folder| Journal::files(folder).iter().any(|file| file.exists());
        let expects_controller = self.control.is_some()
            || self.image.is_some()
            || self.state.as_deref().is_some_and(has_journal);
        let is_wanted = self.routes.is_some()
            || self.api.is_some()
            || self.sources.are_given()
            || has_routes
            || self.addresses.are_given() && !expects_controller;
        Ok(is_wanted.then(|| controller_setup::Settings {
            switches: vec![SwitchSettings { name, addr: None, width: Width(self.cell_bits) }],
            own_ports: Some(ports.clone()),
            layout: self.layout,
            learns_vlans: self.sources.learn
                && (self.vlans.are_given() || self.overlay.joins_vlans()),
            state: self.state.as_deref(),
            routes: self.routes.as_deref(),
            read_options: self.reading.read_options(),
            sources: &self.sources,
            security,
        }))
    }

    /// The table that a forwarder without a built-in controller starts with: the `last` one of its
    /// state, or else its image.
    pub fn first_table(&self, last: Option<Image>, ports: &PortList) -> Result<Option<Image>> {
        let image = match &self.image {
            Some(path) if last.is_some() => {
                log::warn!("the state has a later table, so {} is not used", path.display());
                last
            }
            Some(path) => {
                let image = Image::read(path)?;
                let checked = image
                    .schema
                    .actions
                    .iter()
                    .flatten()
                    .try_for_each(|action| check_ports(action, ports));
                checked.with_context(|| path.display().to_string())?;
                Some(image)
            }
            None => last,
        };
        if let Some(fields) = image.as_ref().map(|image| &image.schema.fields) {
            ensure!(
                fields.fields() != [Field::Text],
                "the table matches `text`, which frames do not have"
            );
            ensure!(
                self.reading.fields.iter().all(|given| given == fields),
                "the table matches {fields}; leave --match out"
            );
        }
        for (flag, _) in
            [("--cell-bits", self.cell_bits.is_some()), ("--layout", self.layout.is_some())]
                .iter()
                .filter(|(_, is_given)| *is_given)
        {
            log::warn!("{flag} is ignored, because the image or the controller sets it");
        }
        Ok(image)
    }
}

/// The ports of the flags and of the state together, if their settings agree.
pub fn port_list(options: &Options, stored: &StoredPorts) -> Result<PortList> {
    let all = stored.with_flags(&options.ports);
    for (name, settings) in &all {
        settings.check(name, all.iter().map(|(name, settings)| (name, settings)))?;
    }
    let list = PortList::of(Vec::from_iter(all.iter().map(|(name, _)| name.clone())));
    let list = list.with_settings(all.iter().map(|(_, settings)| settings));
    // A tunnel that was added waits for its underlay, as any added port waits for its device.
    for (name, settings) in &all[..options.ports.len()] {
        settings.check_underlay(name, &list)?;
    }
    Ok(list)
}

/// Refuses routes whose match no frame has.
pub fn check_match(fields: &Match) -> Result<()> {
    ensure!(
        fields.fields() != [Field::Text],
        "frames have no `text` to match; name another field in the routes file's header"
    );
    Ok(())
}
