//! The payloads that ask a forwarder where a frame would go, and that answer.

use anyhow::Result;
use bytes::{Buf, BufMut};
use model::codec::{put_text, take_text};
use model::port::PortName;
use serde::{Deserialize, Serialize};

/// A frame to trace, and the port on which it is to come in.
#[derive(Clone, Debug, PartialEq)]
pub struct Probe {
    pub port: PortName,
    pub subject: Subject,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    /// The forwarder makes up a frame that has this name.
    Name(Vec<u8>),
    Frame(Vec<u8>),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Trace {
    pub steps: Vec<Step>,
    /// The frame's name, if it was looked up, and any action that the table gave it.
    pub looked_up: Option<(Vec<u8>, Option<String>)>,
    /// Why the frame could not be traced.
    pub error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub topic: String,
    pub text: String,
}

impl Probe {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        put_text(out, self.port.as_str());
        let (Subject::Name(bytes) | Subject::Frame(bytes)) = &self.subject;
        out.put_u8(matches!(self.subject, Subject::Frame(_)).into());
        out.put_slice(bytes);
    }

    pub(super) fn take(mut bytes: &[u8]) -> Result<Probe> {
        let port = take_text(&mut bytes)?.parse()?;
        let subject = if bytes.try_get_u8()? == 0 { Subject::Name } else { Subject::Frame };
        anyhow::ensure!(bytes.len() <= u16::MAX.into(), "a frame to trace is too long");
        Ok(Probe { port, subject: subject(bytes.into()) })
    }
}
