//! Tries what `concise forward` does before it opens its ports, for `concise doctor`. It changes
//! nothing, and goes on after a failure so as to find every problem.

use agent::Journal;
use anyhow::Result;
use controller::store::Embedded;
use daemon::file::StateFolder;
use daemon::overlap::Files;
use dataplane::port::Plan;
use model::port::PortList;
use model::routes::Routes;
use protocol::net::{Addr, Listener, Security, Service};

use super::controller_setup::Settings;
use super::forward_flags::{Args, check_match, port_list};
use crate::doctor::{Finding, Grade};

const IN_USE: &str = "is in use by another process, which must end before this forwarder starts";

#[derive(Default)]
struct Findings(Vec<Finding>);

pub fn examine(args: &Args) -> Vec<Finding> {
    let (options, mut findings) = (args.ports.options(), Findings::default());
    let stored = findings.check("state", args.stored_ports(&options)).unwrap_or_default();
    let ports = findings.check("ports", port_list(&options, &stored));
    let ports = ports.unwrap_or_else(|| PortList::of(options.names()));
    let security = findings.check("tls", args.security()).unwrap_or_default();
    findings.check("ports", Plan::new(&options));
    for (spec, path) in
        options.ports.iter().filter_map(|spec| Some((spec, spec.kind.listens_at()?)))
    {
        findings.socket(&format!("port {}", spec.name), Listener::check(&Addr::Unix(path.into())));
    }
    for output in options.files(Files::default()).outputs() {
        findings.check("files", daemon::file::check_writable(output));
    }
    findings.check("vlans", args.options());
    findings.check("actions", args.settings(&ports));
    findings.check("files", args.check_files(&options));
    if let Some(folder) = &args.state
        && findings.check("state", StateFolder::check(folder)) == Some(true)
    {
        findings.0.push(Grade::Advice.of("state", format!("{} {IN_USE}", folder.display())));
    }
    findings.table(args, &ports, &security);
    for (service, addr) in [
        (Service::Control, &args.control),
        (Service::Api, &args.api),
        (Service::Metrics, &args.daemon.metrics),
    ] {
        addr.iter().for_each(|addr| findings.listener(service, addr));
    }
    findings.0
}

impl Findings {
    fn check<T>(&mut self, topic: &'static str, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.0.push(Grade::Problem.of(topic, format!("{error:#}")))).ok()
    }

    fn listener(&mut self, service: Service, addr: &Addr) {
        self.socket(&format!("--{service} {addr}"), Listener::check(addr));
    }

    fn socket(&mut self, what: &str, is_taken: Result<bool>) {
        if self.check(
            "sockets",
            is_taken.map_err(|error| error.context(format!("{what} cannot listen"))),
        ) == Some(true)
        {
            self.0.push(Grade::Advice.of("sockets", format!("the socket of {what} {IN_USE}")));
        }
    }

    fn table(&mut self, args: &Args, ports: &PortList, security: &Security) {
        match self.check("state", args.controller(ports, security)) {
            Some(Some(settings)) => self.routes(settings),
            Some(None) => {
                let last =
                    self.check("state", args.state.as_deref().map_or(Ok(None), Journal::image));
                self.check("table", args.first_table(last.flatten(), ports));
            }
            None => {}
        }
    }

    fn routes(&mut self, mut settings: Settings) {
        // The file matters to the start only while the state is new. Stdin is not read at all.
        settings.routes = settings.routes.filter(|path| path.as_os_str() != "-");
        let header =
            self.check("state", settings.state.map_or(Ok(Some(None)), Embedded::peek)).flatten();
        if !matches!(header, Some(None))
            && let Some(path) = settings.routes.take()
            && let Err(error) = Routes::open(path, &settings.read_options)
        {
            let says = format!("the state has the routes, but a reload would fail: {error:#}");
            self.0.push(Grade::Advice.of("routes", says));
        }
        let Some((writer, _)) =
            self.check("routes", settings.read(header.flatten().as_ref(), None))
        else {
            return;
        };
        let rib = writer.rib.read();
        self.check("routes", check_match(&rib.fields));
        for addr in
            self.check("sockets", settings.sources.listening(&rib.fleet()[0])).unwrap_or_default()
        {
            self.listener(Service::OpenFlow, &addr);
        }
    }
}
