//! `init`, `check`, and what a package installs.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, ensure};
use clap::CommandFactory;
use serde_json::json;

use super::output::{Output, line, to_stderr};
use crate::auth::limiter::Limiter;
use crate::config::{Config, Origin};
use crate::state::Snapshot;
use crate::store::Store;
use crate::util::secret::{self, ExposeSecret};
use crate::util::{files, text};

#[derive(clap::Args)]
pub struct Init {
    /// The API to protect, such as 127.0.0.1:8000 or https://api.internal
    #[arg(long, value_name = "HOST:PORT")]
    upstream: Origin,
}

impl Init {
    pub fn run(self, path: &Path, output: Output) -> anyhow::Result<()> {
        ensure!(
            !path.exists(),
            "{} exists already, and is left as it is",
            path.display()
        );
        let secret_path = files::folder_of(path).join("gateway.secret");
        match files::create_for_reading(&secret_path) {
            Ok(mut file) => writeln!(file, "{}", secret::random(48).expose_secret())
                .and_then(|()| file.sync_all()),
            // A store may be under it.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(error),
        }
        .with_context(|| format!("cannot write {}", secret_path.display()))?;
        let template = include_str!("init.toml").replace("{upstream}", &self.upstream.to_string());
        let written = files::create_for_reading(path)
            .and_then(|mut file| file.write_all(template.as_bytes()));
        written.with_context(|| format!("cannot write {}", path.display()))?;

        output.record(&json!({
            "config": path.display().to_string(),
            "secret": secret_path.display().to_string(),
        }))?;
        let config = if path == Path::new("gateway.toml") {
            String::new()
        } else {
            format!(" --config {}", text::shell_word(&path.to_string_lossy()))
        };
        to_stderr(&format!(
            "Next: tcx-gateway app create --name NAME{config}, then tcx-gateway run{config}"
        ));
        Ok(())
    }
}

/// Opens no socket and no store, so it is safe beside a running gateway.
pub fn check(config: Config, output: Output) -> anyhow::Result<()> {
    Store::check_settings(&config)?;
    Limiter::new(&config)?;
    let Snapshot { config, .. } = Snapshot::new(config, None)?;
    let routes = config.routes.len();
    let upstreams = config.upstreams.len();
    let guards = config.guards.len();
    let warnings = config.warnings();
    let schemes: Vec<String> = config
        .schemes
        .values()
        .map(|scheme| scheme.describe_unsigned())
        .collect();
    if output.json {
        return output.record(&json!({
            "routes": routes,
            "upstreams": upstreams,
            "guards": guards,
            "schemes": schemes,
            "warnings": warnings,
        }));
    }
    for warning in warnings.iter() {
        to_stderr(&format!("warning: {warning}"));
    }
    for scheme in &schemes {
        line(scheme)?;
    }
    line(&format!(
        "{} is valid (routes: {routes}, upstreams: {upstreams}, guards: {guards})",
        config.source.path().display()
    ))
}

pub fn completions<C: CommandFactory>(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // The generator panics if its writer fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut C::command(), "tcx-gateway", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

pub fn manual<C: CommandFactory>(folder: &Path) -> anyhow::Result<()> {
    let written = std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(C::command(), folder));
    written.with_context(|| format!("cannot write into {}", folder.display()))
}
