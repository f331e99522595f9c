//! One JSON line for each request, with no header, query or body in it.

use std::fs::{File, OpenOptions};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use jiff::Timestamp;
use serde::Serialize;

use super::Outcome;
use super::sink::Sink;
use crate::config;
use crate::config::Config;

pub struct AccessLog {
    sink: Arc<Sink>,
    /// `None` for standard output.
    path: Option<PathBuf>,
}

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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<String>,
}

impl AccessLog {
    pub fn open(config: &Config) -> anyhow::Result<Option<Self>> {
        let path = match &config.log.access {
            config::AccessLog::Off => return Ok(None),
            config::AccessLog::Stdout => {
                return Ok(Some(Self {
                    sink: Sink::start(Box::new(std::io::stdout()))?,
                    path: None,
                }));
            }
            config::AccessLog::File(path) => config.source.resolve(path),
        };
        let file = open_file(&path)
            .map_err(|error| config.source.problem("log.access", format!("{error:#}")))?;
        Ok(Some(Self {
            sink: Sink::start(Box::new(file))?,
            path: Some(path),
        }))
    }

    /// Follows a rotation: later lines go to whatever file now has the log's name.
    pub fn reopen(&self) -> anyhow::Result<()> {
        if let Some(path) = &self.path {
            self.sink.redirect(Box::new(open_file(path)?));
        }
        Ok(())
    }

    pub fn write(&self, entry: &Entry<'_>) {
        self.sink.add(|buffer| {
            serde_json::to_writer(&mut *buffer, entry).expect("an entry has only plain values");
            buffer.push(b'\n');
        });
    }

    pub fn flush(&self) {
        self.sink.flush_briefly();
    }
}

fn open_file(path: &Path) -> anyhow::Result<File> {
    let file = OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o640)
        .open(path);
    file.with_context(|| format!("cannot open {}", path.display()))
}
