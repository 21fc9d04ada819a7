//! The fuzz targets for what configures a process: its flags, its file and its stored ports.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use controller::balancer::check::Check;
use dataplane::forwarder::StoredPorts;
use model::action::Action;
use model::policy::RuleKey;
use model::pool::Member;
use model::port::VlanMode;
use model::router::Addressing;
use model::service::{Service, ServiceKey};
use model::tunnel::{Endpoint, OverlayEdit};

use crate::scratch::with_file;

/// Reads `input` as each kind of short text. Checks that what is accepted reads back unchanged.
pub fn texts(input: &[u8]) {
    dataplane::port::fuzz::spec(input);
    let _ = StoredPorts::parse(input);
    let text = String::from_utf8_lossy(input);
    assert_reads_back(&text, Action::decode);
    assert_reads_back(&text, RuleKey::from_str);
    assert_reads_back(&text, VlanMode::from_str);
    assert_reads_back(&text, Addressing::from_str);
    assert_reads_back(&text, Member::from_str);
    assert_reads_back(&text, Check::from_str);
    assert_reads_back(&text, ServiceKey::from_str);
    assert_reads_back(&text, Service::from_str);
    assert_reads_back(&text, Endpoint::from_str);
    assert_reads_back(&text, OverlayEdit::from_str);
}

fn assert_reads_back<T: Debug + Display + PartialEq, E: Debug>(
    text: &str,
    parse: fn(&str) -> Result<T, E>,
) {
    if let Ok(value) = parse(text) {
        assert_eq!(parse(&value.to_string()).unwrap(), value);
    }
}

/// Reads `input` as the configuration file of each daemon, and parses the flags that it gives.
pub fn config(input: &[u8]) {
    with_file(input, |path| {
        for command in ["forward", "controller"] {
            concise::parse_only(vec![
                "concise".into(),
                command.into(),
                "--config".into(),
                path.into(),
            ]);
        }
    });
}
