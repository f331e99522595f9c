//! `import`.

use std::path::PathBuf;

use encoding_rs::Encoding;
use serde_json::json;

use super::output::{Output, line, rows, to_stderr};
use crate::config::Zone;
use crate::manage::Manager;
use crate::manage::import::{self, DateOrder, Options};

#[derive(clap::Args)]
pub struct Import {
    /// SQL dumps, CSV or TSV exports (all may be gzipped), or Laravel's SQLite file. Give all three
    /// tables in one run
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Read and compare, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// The zone of the files' times [default: tcx.timezone]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    timezone: Option<Zone>,
    /// How to read a date such as 03/04/2025
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// The encoding of text that is not UTF-8 or UTF-16
    #[arg(long, default_value = "windows-1252", value_parser = encoding)]
    encoding: &'static Encoding,
    /// What Laravel puts before each table's name
    #[arg(long, default_value = "")]
    prefix: String,
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label(label.as_bytes())
        .ok_or("expected an encoding such as windows-1251 or shift_jis")
}

impl Import {
    pub async fn run(self, manager: &Manager<'_>, output: Output) -> anyhow::Result<()> {
        let Self {
            files,
            dry_run,
            timezone,
            date_order,
            encoding,
            prefix,
        } = self;
        let tcx = &manager.config.tcx;
        let zone = timezone.map_or_else(|| tcx.timezone.clone(), |Zone(zone)| zone);
        let options = Options {
            zone,
            date_order,
            encoding,
            prefix,
        };
        let run = manager
            .store
            .begin_import(manager.now, tcx.refresh_ttl, dry_run);
        let summary = import::run(&manager.store, &files, &options, run).await?;
        let mut record = json!(summary);
        record["dry_run"] = dry_run.into();
        if output.json {
            return output.record(&record);
        }
        for warning in summary.warnings.iter() {
            to_stderr(&format!("warning: {warning}"));
        }
        let counted = ["apps", "access_tokens", "master_tokens"].map(|name| {
            record[name]["records"] = name.replace('_', " ").into();
            record[name].take()
        });
        rows(
            &["records", "added", "updated", "unchanged", "skipped"],
            &counted,
        )?;
        if dry_run {
            line("This was a dry run: nothing was changed.")
        } else {
            Ok(())
        }
    }
}
