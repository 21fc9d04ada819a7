//! What a flow has in addition to its match and its action, and the text in which the controller
//! keeps that. docs/formats.md describes the text.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use controller::attributes::Attributes;
use model::action::DEFAULT_PRIORITY;

use crate::form::Form;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlowAttributes {
    pub priority: u16,
    pub cookie: u64,
    /// `None` if the flow has no timeout, and no client is told of its removal.
    pub lifetime: Option<Lifetime>,
    /// The flags with which the flow was added, apart from the one in its lifetime.
    pub flags: u16,
    pub form: Option<Form>,
}

impl Default for FlowAttributes {
    fn default() -> Self {
        FlowAttributes {
            priority: DEFAULT_PRIORITY,
            cookie: 0,
            lifetime: None,
            flags: 0,
            form: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lifetime {
    /// The timeouts in seconds, or zero for none.
    pub idle: u16,
    pub hard: u16,
    pub reports_removal: bool,
    /// When the flow was added, in microseconds since 1970.
    pub added: u64,
}

impl Lifetime {
    pub fn now() -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
    }

    pub fn age(&self, now: u64) -> Duration {
        Duration::from_micros(now.saturating_sub(self.added))
    }
}

impl FlowAttributes {
    pub fn of(kept: Option<&Attributes>) -> FlowAttributes {
        let read = |kept: &Attributes| take(&kept.text).expect("the text has been read before").0;
        kept.map(read).unwrap_or_default()
    }

    pub fn has_idle_timeout(&self) -> bool {
        self.lifetime.is_some_and(|lifetime| lifetime.idle > 0)
    }

    pub fn to_kept(self) -> Attributes {
        let FlowAttributes { priority, cookie, lifetime, flags, form } = self;
        let mut text = format!("{priority} {cookie}");
        if let Some(Lifetime { idle, hard, reports_removal, added }) = lifetime {
            text += &format!(" lifetime={idle},{hard},{reports_removal},{added}");
        }
        if flags != 0 {
            text += &format!(" flags={flags}");
        }
        if let Some(form) = form {
            text += &format!(" form={form}");
        }
        Attributes { text: text.into(), priority, is_watchable: self.has_idle_timeout() }
    }
}

/// Reads the attributes that a stored text starts with, and also returns the rest of the text.
pub fn read_attributes(text: &str) -> Result<(Attributes, &str)> {
    let (attributes, rest) = take(text).context("a flow's record is damaged")?;
    Ok((attributes.to_kept(), rest))
}

fn take(mut text: &str) -> Result<(FlowAttributes, &str)> {
    let priority = take_word(&mut text, ' ').parse()?;
    let cookie = take_word(&mut text, ' ').parse()?;
    let mut lifetime = None;
    if let Some(rest) = text.strip_prefix("lifetime=") {
        text = rest;
        lifetime = Some(Lifetime {
            idle: take_word(&mut text, ',').parse()?,
            hard: take_word(&mut text, ',').parse()?,
            reports_removal: take_word(&mut text, ',').parse()?,
            added: take_word(&mut text, ' ').parse()?,
        });
    }
    let flags = take_value(&mut text, "flags=").map_or(Ok(0), str::parse)?;
    let form = take_value(&mut text, "form=").map(str::parse).transpose()?;
    Ok((FlowAttributes { priority, cookie, lifetime, flags, form }, text))
}

fn take_value<'a>(text: &mut &'a str, key: &str) -> Option<&'a str> {
    *text = text.strip_prefix(key)?;
    Some(take_word(text, ' '))
}

fn take_word<'a>(text: &mut &'a str, end: char) -> &'a str {
    let (word, rest) = text.split_once(end).unwrap_or((text, ""));
    *text = rest;
    word
}
