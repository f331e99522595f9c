//! One JSON line for each request, with no header, query or body in it.

use std::fs::OpenOptions;
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::Outcome;
use super::sink::Sink;
use crate::config::{self, Config};

pub struct AccessLog(Arc<Sink>);

#[derive(Serialize)]
pub struct Entry<'a> {
    pub time: Timestamp,
    pub request_id: &'a str,
    pub client: IpAddr,
    pub method: &'a str,
    /// Percent-encoded where it is not printable ASCII.
    pub path: &'a str,
    pub status: u16,
    pub route: Option<&'a str>,
    pub app: Option<&'a str>,
    pub subject: Option<&'a str>,
    pub outcome: Outcome,
    pub reason: Option<&'static str>,
    pub bytes_sent: usize,
    pub decision_us: u64,
    pub upstream_us: Option<u64>,
    pub total_us: u64,
}

impl AccessLog {
    /// Opens the configured log anew, which is how SIGHUP follows a rotation.
    pub fn open(config: &Config) -> anyhow::Result<Option<Self>> {
        let writer: Box<dyn Write + Send> = match &config.log.access {
            config::AccessLog::Off => return Ok(None),
            config::AccessLog::Stdout => Box::new(std::io::stdout()),
            config::AccessLog::File(path) => {
                let path = config.source.resolve(path);
                let file = OpenOptions::new().append(true).create(true).mode(0o640).open(&path);
                Box::new(file.map_err(|error| {
                    config.source.problem("log.access", format!("cannot open {}: {error}", path.display()))
                })?)
            }
        };
        Ok(Some(Self(Sink::start(writer)?)))
    }

    pub fn write(&self, entry: &Entry<'_>) {
        self.0.add(|buffer| {
            serde_json::to_writer(&mut *buffer, entry).expect("an entry has only plain values");
            buffer.push(b'\n');
        });
    }

    pub fn flush(&self) {
        self.0.flush_briefly();
    }
}
