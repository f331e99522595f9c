//! Operations on apps.

use std::str::FromStr;

use clap::{Args, ValueEnum};
use jiff::Timestamp;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::{Cursor, ManageError, Manager, Result, check_id, invalid, time};
use crate::config;
use crate::config::{Network, OrOff, Period, Rate, Replay, Signature, Zone};
use crate::store::{App, AppState, TCX};
use crate::util::clock;
use crate::util::secret::{self, ExposeSecret, Secret};

/// As long as the original's.
const KEY_LENGTH: usize = 32;

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewApp {
    /// What people call it. The upstream gets it as X-Authenticated-App-Name
    #[arg(long)]
    pub name: String,
    /// What clients send as X-TCX-APP-ID [default: random]
    #[arg(long, value_name = "ID")]
    pub app_id: Option<String>,
    /// The signing key, or - to read it from standard input [default: random]
    #[arg(long, allow_hyphen_values = true)]
    pub key: Option<Secret>,
    /// The app that this one belongs to
    #[arg(long, value_name = "ID")]
    pub parent: Option<String>,
    /// The time zones in which its clients sign tcx_datetime [default: tcx.timezone]
    #[arg(long, value_name = "ZONE,…", allow_hyphen_values = true)]
    pub timezones: Option<List<Zone>>,
    /// What its key is for: tcx, signing schemes, and guards with oauth = true [default: tcx]
    #[arg(long, value_name = "NAME,…")]
    pub schemes: Option<List<String>>,
}

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyRotation {
    /// How long the old key goes on working, such as 7d. With 0s it stops at once
    #[arg(long, value_name = "DURATION", default_value = "7d")]
    #[serde(default = "a_week")]
    pub overlap: Period,
    /// The new key, or - to read it from standard input [default: random]
    #[arg(long, allow_hyphen_values = true)]
    pub key: Option<Secret>,
}

fn a_week() -> Period {
    Period::seconds(7 * 86_400)
}

/// What is left out stays as it is.
#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AppSettings {
    /// A new name
    #[arg(long)]
    pub name: Option<String>,
    /// Its own signature: none, time, param, or default to follow the route
    #[arg(long, value_name = "MODE")]
    pub signature: Option<OrDefault<Signature>>,
    /// Its own replay setting: off, report, reject, or default
    #[arg(long, value_name = "MODE")]
    pub replay: Option<OrDefault<Replay>>,
    /// Its own limit on each route: a rate such as 100/s, off, or default
    #[arg(long, value_name = "RATE")]
    pub rate_limit: Option<OrDefault<OrOff<Rate>>>,
    /// The only routes that it may use, by name. Give none to allow all again
    #[arg(long, alias = "route", value_name = "NAME", num_args = 0..)]
    pub routes: Option<Vec<String>>,
    /// The only addresses that it may call from, such as 10.0.0.0/8. Give none to allow all again
    #[arg(long, alias = "address", value_name = "RANGE", num_args = 0.., value_delimiter = ',')]
    pub addresses: Option<Vec<Network>>,
    /// The time zones in which its clients sign tcx_datetime, such as +07:00,Asia/Makassar, or
    /// default
    #[arg(long, value_name = "ZONE,…", allow_hyphen_values = true)]
    pub timezones: Option<List<Zone>>,
    /// What its key is for: tcx, signing schemes, and guards with oauth = true [default: tcx]
    #[arg(long, value_name = "NAME,…")]
    pub schemes: Option<List<String>>,
}

/// In JSON a list. On the command line one word with commas, since a zone may begin with a hyphen;
/// `default` is the empty list.
#[derive(Clone, Deserialize)]
pub struct List<T>(pub Vec<T>);

impl<T: FromStr> FromStr for List<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> std::result::Result<Self, T::Err> {
        if text == "default" {
            return Ok(Self(Vec::new()));
        }
        let items = text.split_terminator(',').map(|item| item.trim().parse());
        items.collect::<std::result::Result<_, _>>().map(Self)
    }
}

/// A value, or the word `default`.
#[derive(Clone)]
pub struct OrDefault<T>(Option<T>);

impl<T: for<'de> Deserialize<'de>> FromStr for OrDefault<T> {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let value = (text != "default").then(|| serde_json::from_value(text.into()));
        value
            .transpose()
            .map(Self)
            .map_err(|error| format!("{error}, or `default`"))
    }
}

impl<'de, T: for<'any> Deserialize<'any>> Deserialize<'de> for OrDefault<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        config::parsed(deserializer)
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Switch {
    Suspend,
    Resume,
    Deactivate,
    Activate,
    Delete,
}

impl Manager<'_> {
    /// The one record that shows the key.
    pub async fn create_app(&self, new: NewApp) -> Result<Value> {
        let id = new
            .app_id
            .unwrap_or_else(|| hex::encode(secret::random_bytes::<8>()));
        check_id("an app's id", &id)?;
        check_id("an app's name", &new.name)?;
        if let Some(parent) = &new.parent {
            check_id("a parent's id", parent)?;
        }
        let mut app = App::new(id, new.name, key_or_random(new.key)?, self.now);
        app.parent = new.parent;
        self.check_schemes(new.schemes.as_ref())?;
        replace(&mut app.policy.schemes, new.schemes.map(|own| own.0));
        replace(&mut app.policy.timezones, new.timezones.map(|own| own.0));
        Ok(with_key(&self.store.create_app(app).await?, self.now))
    }

    fn check_schemes(&self, wanted: Option<&List<String>>) -> Result<()> {
        let guards = self
            .config
            .guards
            .iter()
            .filter(|(_, guard)| guard.oauth)
            .map(|(name, _)| name);
        let known: Vec<&str> = self
            .config
            .schemes
            .keys()
            .chain(guards)
            .map(String::as_str)
            .chain([TCX])
            .collect();
        match wanted
            .iter()
            .flat_map(|list| &list.0)
            .find(|name| !known.contains(&name.as_str()))
        {
            Some(stray) => Err(invalid(config::unknown("scheme", stray, known))),
            None => Ok(()),
        }
    }

    pub async fn apps(&self, cursor: Cursor) -> Result<Vec<Value>> {
        self.search_apps("", cursor).await
    }

    pub async fn search_apps(&self, search: &str, cursor: Cursor) -> Result<Vec<Value>> {
        Ok(self
            .store
            .apps(search, cursor.by_text())
            .await?
            .iter()
            .map(|app| record(app, self.now))
            .collect())
    }

    pub async fn show_app(&self, id: &str) -> Result<Value> {
        Ok(record(&*self.app(id).await?, self.now))
    }

    pub async fn app(&self, id: &str) -> Result<std::sync::Arc<App>> {
        self.store
            .app(id)
            .await?
            .ok_or_else(|| ManageError::NotFound(format!("there is no app {id}")))
    }

    pub async fn switch_app(&self, id: &str, switch: Switch) -> Result<Value> {
        let now = self.now;
        let action = match switch {
            Switch::Suspend => "app.suspend",
            Switch::Resume => "app.resume",
            Switch::Deactivate => "app.deactivate",
            Switch::Activate => "app.activate",
            Switch::Delete => "app.delete",
        };
        let edit = move |app: &mut App| {
            match switch {
                Switch::Suspend => app.suspended = true,
                Switch::Resume => app.suspended = false,
                Switch::Deactivate => app.active = false,
                Switch::Activate => app.active = true,
                Switch::Delete => app.deleted_at = Some(now),
            }
            app.stopped_here = app.state() != AppState::Active;
        };
        Ok(record(&self.store.edit_app(id, action, edit).await?, now))
    }

    pub async fn rotate_key(&self, id: &str, rotation: KeyRotation) -> Result<Value> {
        let key = key_or_random(rotation.key)?;
        let now = self.now;
        let overlap = rotation.overlap.0;
        let edit = move |app: &mut App| {
            app.keys.old = Some(std::mem::replace(&mut app.keys.key, key));
            app.rotated_at = Some(now);
            app.old_key_until = Some(clock::after(now, overlap));
            app.old_key_used_at = None;
        };
        Ok(with_key(
            &self.store.edit_app(id, "app.rotate-key", edit).await?,
            now,
        ))
    }

    pub async fn set_app(&self, id: &str, settings: AppSettings) -> Result<Value> {
        let AppSettings {
            name,
            signature,
            replay,
            rate_limit,
            routes,
            addresses,
            timezones,
            schemes,
        } = settings;
        self.check_schemes(schemes.as_ref())?;
        if let Some(name) = &name {
            check_id("an app's name", name)?;
        }
        // A misspelt route would lock the app out.
        let known: Vec<String> = self.config.routes.iter().map(config::Route::name).collect();
        if let Some(stray) = routes
            .iter()
            .flatten()
            .find(|&route| !known.contains(route))
        {
            return Err(invalid(config::unknown(
                "route",
                stray,
                known.iter().map(String::as_str),
            )));
        }
        let edit = move |App {
                             name: own_name,
                             policy,
                             ..
                         }: &mut App| {
            replace(own_name, name.map(Into::into));
            replace(&mut policy.signature, signature.map(|own| own.0));
            replace(&mut policy.replay, replay.map(|own| own.0));
            replace(&mut policy.rate_limit, rate_limit.map(|own| own.0));
            replace(&mut policy.routes, routes);
            replace(&mut policy.addresses, addresses);
            replace(&mut policy.schemes, schemes.map(|own| own.0));
            replace(&mut policy.timezones, timezones.map(|own| own.0));
        };
        Ok(record(
            &self.store.edit_app(id, "app.set", edit).await?,
            self.now,
        ))
    }
}

fn replace<T>(place: &mut T, new: Option<T>) {
    if let Some(new) = new {
        *place = new;
    }
}

fn key_or_random(key: Option<Secret>) -> Result<Secret> {
    let key = key.unwrap_or_else(|| secret::random(KEY_LENGTH));
    check_id("a key", key.expose_secret())?;
    Ok(key)
}

fn record(app: &App, now: Timestamp) -> Value {
    json!({
        "app_id": app.id,
        "name": app.name,
        "state": app.state(),
        "parent": app.parent,
        "legacy_id": app.legacy_id,
        "schemes": app.policy.schemes().collect::<Vec<_>>(),
        "signature": app.policy.signature,
        "replay": app.policy.replay,
        "rate_limit": app.policy.rate_limit,
        "routes": app.policy.routes,
        "addresses": app.policy.addresses,
        "timezones": app.policy.timezones,
        "old_key_valid_until": time(app.old_key(now).and(app.old_key_until)),
        "old_key_last_used_at": time(app.old_key_used_at),
        "created_at": time(app.created_at),
    })
}

fn with_key(app: &App, now: Timestamp) -> Value {
    let mut record = record(app, now);
    record["key"] = json!(app.keys.key.expose_secret());
    record
}
