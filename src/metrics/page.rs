//! One answer to a scrape.

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

#[derive(Default)]
pub struct Page(Registry);

impl Page {
    /// Adds a counter if the name ends in `_total`, and otherwise a gauge.
    pub fn add<const N: usize>(
        &self,
        (name, help): (&str, &str),
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([impl AsRef<str> + std::fmt::Debug; N], f64)>,
    ) -> Result<()> {
        let options = Opts::new(name, help).namespace("concise");
        let family: Box<dyn Collector> = if name.ends_with("_total") {
            let counters = CounterVec::new(options, &labels)?;
            for (labels, value) in samples {
                counters.with_label_values(&labels).inc_by(value);
            }
            Box::new(counters)
        } else {
            let gauges = GaugeVec::new(options, &labels)?;
            for (labels, value) in samples {
                gauges.with_label_values(&labels).set(value);
            }
            Box::new(gauges)
        };
        Ok(self.0.register(family)?)
    }

    pub fn single(&self, about: (&str, &str), value: f64) -> Result<()> {
        self.add(about, [], [([""; 0], value)])
    }

    pub fn to_text(&self) -> Result<String> {
        Ok(TextEncoder.encode_to_string(&self.0.gather())?)
    }
}
