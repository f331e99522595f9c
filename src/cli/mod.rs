//! The command line.

mod access;
mod api_key;
mod app;
mod backup;
mod demo;
mod explain;
mod health;
mod import;
mod import_routes;
mod jwt;
mod output;
mod report;
mod session;
mod setup;
mod sign;
mod sign_scheme;
mod store;
mod subject;
mod token;
mod usage;

use std::io::Read;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Parser, Subcommand};
use jiff::Timestamp;

use self::output::Output;
use crate::config::{Config, Problems};
use crate::manage::Manager;
use crate::server::Server;
use crate::store::{Role, Store};
use crate::telemetry;
use crate::util::secret::{ExposeSecret, Secret};
use crate::util::text;

/// A reverse proxy that puts authentication in front of legacy APIs
#[derive(Parser)]
#[command(
    name = "tcx-gateway",
    version,
    after_help = "To try it: tcx-gateway demo\nTo begin:  tcx-gateway init --upstream HOST:PORT"
)]
struct Arguments {
    /// The configuration file
    #[arg(
        long,
        global = true,
        value_name = "PATH",
        default_value = "gateway.toml",
        display_order = 900
    )]
    config: PathBuf,
    /// Print records as JSON
    #[arg(long, global = true, display_order = 901)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve. SIGHUP reloads, SIGUSR1 reopens the log, SIGUSR2 upgrades, SIGTERM drains and exits
    Run,
    /// Check the configuration, and the secrets and certificates that it names
    Check(setup::Check),
    /// Print who reaches what, a route to a line. Needs no store and no secret
    Routes,
    /// Run cases against the route table, and exit with 1 if one fails. Needs no store and no secret
    Test(access::Test),
    /// Print the JSON Schema of the configuration, for editors
    Schema,
    /// Ask the running gateway whether it is ready, and exit with 1 if it is not
    Health(health::Health),
    /// Write a first configuration, and the secret that encrypts app keys
    Init(setup::Init),
    /// Run a throwaway gateway with sample apps in front of a built-in API
    Demo,
    /// Manage apps: the programs and partners that call the API
    #[command(subcommand)]
    App(app::Command),
    /// Manage apps' API keys
    #[command(subcommand)]
    ApiKey(api_key::Command),
    /// List the plans in the configuration
    Plans,
    /// Show how many requests each app has made, by day and route
    Usage(usage::Usage),
    /// Manage master tokens, which FTC requests carry
    #[command(subcommand)]
    MasterToken(token::MasterCommand),
    /// List and revoke the access tokens that /tcx/authorize gave out
    #[command(subcommand)]
    AccessToken(token::AccessCommand),
    /// Print the headers of a signed request, for `curl -H @-`, or with --scheme a whole curl
    /// command
    Sign(sign::Sign),
    /// Manage the API's users
    #[command(subcommand)]
    Subject(subject::Command),
    /// Manage the guards' tokens
    #[command(subcommand)]
    Token(token::Command),
    /// List and end the sessions of browsers that have signed in
    #[command(subcommand)]
    Session(session::Command),
    /// Issue, inspect and revoke JWTs
    #[command(subcommand)]
    Jwt(jwt::Command),
    /// Load the apps and tokens of verzth/tcx, or users' tokens or API keys from any table
    Import(import::Import),
    /// Print [[routes]] for an OpenAPI document, or for the output of `php artisan route:list --json`
    ImportRoutes(import_routes::ImportRoutes),
    /// Show what shadow routes would have rejected, and what stricter settings would break
    Report(report::Report),
    /// Show how one request would be decided, and the likely mistake. Changes nothing
    Explain(explain::Explain),
    /// Write a consistent copy of a SQLite store to a new file, also while serving
    Backup(backup::Backup),
    /// Put a backup in the place of a SQLite store, and keep that one beside it
    Restore(backup::Restore),
    #[command(flatten)]
    Maintenance(store::Command),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Man { folder: PathBuf },
}

impl Command {
    /// Whether it changes an app or a credential that must be there, and so has no use for a new store.
    fn needs_a_record(&self) -> bool {
        match self {
            Self::App(command) => !matches!(command, app::Command::Create(_)),
            Self::Subject(command) => !matches!(command, subject::Command::Create { .. }),
            Self::ApiKey(_) | Self::MasterToken(_) | Self::AccessToken(_) | Self::Session(_) => {
                true
            }
            _ => false,
        }
    }

    /// Whether it must leave the store as it is, and so neither create nor migrate it.
    fn only_reads(&self) -> bool {
        match self {
            Self::App(app::Command::List | app::Command::Show { .. })
            | Self::ApiKey(api_key::Command::List(_))
            | Self::MasterToken(token::MasterCommand::List(_))
            | Self::AccessToken(token::AccessCommand::List(_))
            | Self::Token(token::Command::List(_))
            | Self::Subject(subject::Command::List | subject::Command::Show { .. })
            | Self::Session(session::Command::List(_))
            | Self::Jwt(jwt::Command::Inspect(_) | jwt::Command::TestRefresh(_))
            | Self::Maintenance(store::Command::Audit(_))
            | Self::Usage(_)
            | Self::Sign(_) => true,
            Self::Import(import) => import.dry_run,
            Self::Report(report) => !report.reset,
            _ => false,
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // Those libraries that are not handed one use the process's default.
    drop(std::sync::Arc::unwrap_or_clone(crate::net::tls::cryptography()).install_default());
    let result = run(arguments);
    telemetry::flush_logging();
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let mut problems = Problems::default();
            problems.add(error);
            for line in problems.lines() {
                output::to_stderr(&format!("error: {line}"));
            }
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(dispatch(arguments));
    // A plain drop would wait for a name look-up that hangs.
    runtime.shutdown_background();
    result
}

/// As when the output goes to `head`, which is no failure.
fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|io| io.kind() == std::io::ErrorKind::BrokenPipe)
}

async fn dispatch(
    Arguments {
        config: path,
        json,
        command,
    }: Arguments,
) -> anyhow::Result<()> {
    let output = Output { json };
    let config = || Config::load(&path);
    let has_no_store = || config().is_ok_and(|config| Store::is_missing(&config));
    let role = if command.only_reads() || (command.needs_a_record() && has_no_store()) {
        Role::Reader
    } else {
        Role::Command
    };
    match command {
        Command::Run => {
            Server::start(&path).await?.run().await;
            Ok(())
        }
        Command::Check(check) => check.run(&path, output).await,
        Command::Schema => setup::schema(),
        Command::Routes => access::routes(&access::load_offline(&path)?, output),
        Command::Test(test) => test.run(access::load_offline(&path)?, output).await,
        Command::Health(health) => health.run(&config()?, output).await,
        Command::Init(init) => init.run(&path, output),
        Command::Demo => demo::run().await,
        Command::App(command) => command.run(&manager(&config()?, role).await?, output).await,
        Command::ApiKey(command) => command.run(&manager(&config()?, role).await?, output).await,
        Command::Plans => usage::plans(&config()?, output).await,
        Command::Usage(usage) => usage.run(&manager(&config()?, role).await?, output).await,
        Command::MasterToken(command) => {
            command.run(&manager(&config()?, role).await?, output).await
        }
        Command::AccessToken(command) => {
            command.run(&manager(&config()?, role).await?, output).await
        }
        Command::Sign(sign) => sign.run(&manager(&config()?, role).await?, output).await,
        Command::Subject(command) => command.run(&manager(&config()?, role).await?, output).await,
        Command::Token(command) => command.run(&manager(&config()?, role).await?, output).await,
        Command::Session(command) => command.run(&manager(&config()?, role).await?, output).await,
        Command::Jwt(command) => command.run(&manager(&config()?, role).await?, output).await,
        Command::Import(import) => import.run(&manager(&config()?, role).await?, output).await,
        Command::ImportRoutes(import) => import.run(&path, output),
        Command::Report(report) => report.run(&manager(&config()?, role).await?, output).await,
        Command::Explain(explain) => explain.run(config()?, output).await,
        Command::Backup(backup) => backup.run(&config()?, output).await,
        Command::Restore(restore) => restore.run(&config()?, actor(), output).await,
        Command::Maintenance(command) => {
            command.run(&manager(&config()?, role).await?, output).await
        }
        Command::Completions { shell } => setup::completions::<Arguments>(shell),
        Command::Man { folder } => setup::manual::<Arguments>(&folder),
    }
}

async fn manager(config: &Config, role: Role) -> anyhow::Result<Manager<'_>> {
    Ok(Manager {
        store: Store::open(config, role).await?.acting_as(&actor()),
        config,
        now: Timestamp::now(),
    })
}

/// Who runs the command, for the audit log.
fn actor() -> String {
    // The name is what the environment claims; the number is what the kernel says.
    let name = ["SUDO_USER", "USER"].into_iter().find_map(|variable| {
        std::env::var(variable)
            .ok()
            .filter(|name| text::is_id(name))
    });
    format!(
        "cli:{}(uid {})",
        name.unwrap_or_default(),
        rustix::process::getuid().as_raw()
    )
}

/// Replaces a secret given as `-`, which keeps it out of the process list and the shell's history.
fn read_if_dash(secret: &mut Secret) -> anyhow::Result<()> {
    if secret.expose_secret() == "-" {
        let mut bytes = Vec::new();
        std::io::stdin().take(1 << 20).read_to_end(&mut bytes)?;
        *secret = text::decode(&bytes)
            .ok()
            .context("standard input is not text")?
            .trim()
            .into();
    }
    Ok(())
}

/// The file at `path`, or standard input for `-`.
fn read_input(path: &str) -> anyhow::Result<Vec<u8>> {
    const MAX_INPUT: u64 = 64 << 20;
    let reader: Box<dyn Read> = match path {
        "-" => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(path).with_context(|| format!("cannot read {path}"))?),
    };
    let mut input = Vec::new();
    reader.take(MAX_INPUT + 1).read_to_end(&mut input)?;
    anyhow::ensure!(
        input.len() as u64 <= MAX_INPUT,
        "{path} is larger than 64 MiB"
    );
    Ok(input)
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("expected NAME=VALUE")
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arguments_are_consistent() {
        <super::Arguments as clap::CommandFactory>::command().debug_assert();
    }
}
