//! Operations on apps.

mod keys;
mod record;
mod requests;
pub mod review;

use self::keys::key_or_random;
pub use self::record::AppRecord;
pub use self::requests::{AppSettings, KeyEnding, KeyRotation, NewApp};
use super::{Cursor, ManageError, Manager, Result, check_id, invalid};
use crate::config;
use crate::store::{App, AppState, StoreError, TCX};
use crate::util::encoding;
use crate::util::secret;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Switch {
    Suspend,
    Resume,
    Deactivate,
    Activate,
    Delete,
}

impl Manager<'_> {
    /// The one record that shows the key.
    pub async fn create_app(&self, new: NewApp) -> Result<AppRecord> {
        let id = new
            .app_id
            .unwrap_or_else(|| encoding::hex(secret::random_bytes::<8>()));
        check_id("an app's id", &id)?;
        check_id("an app's name", &new.name)?;
        if let Some(parent) = &new.parent {
            check_id("a parent's id", parent)?;
        }
        let mut app = App::new(id, new.name, key_or_random(new.key)?, self.now);
        app.parent = new.parent;
        app.policy_mut().plan = self.known_plan(new.plan)?.flatten();
        self.check_schemes(new.schemes.as_ref().map_or(&[], |list| &list.0))?;
        replace(&mut app.policy_mut().schemes, new.schemes.map(|own| own.0));
        replace(
            &mut app.policy_mut().timezones,
            new.timezones.map(|own| own.0),
        );
        Ok(AppRecord::with_key(
            &self.store.create_app(app).await?,
            self.now,
        ))
    }

    /// The inner `None` stands for no plan.
    fn known_plan(&self, wanted: Option<String>) -> Result<Option<Option<String>>> {
        match wanted {
            None => Ok(None),
            Some(name) if self.config.plans.contains_key(&name) => Ok(Some(Some(name))),
            Some(name) if name == "none" || name == "default" => Ok(Some(None)),
            Some(name) => Err(invalid(config::unknown(
                "plan",
                &name,
                self.config.plans.keys().map(String::as_str),
            ))),
        }
    }

    pub(super) fn check_schemes(&self, wanted: &[String]) -> Result<()> {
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
        match wanted.iter().find(|name| !known.contains(&name.as_str())) {
            Some(stray) => Err(invalid(config::unknown("scheme", stray, known))),
            None => Ok(()),
        }
    }

    pub async fn apps(&self, cursor: Cursor) -> Result<Vec<AppRecord>> {
        self.search_apps("", cursor).await
    }

    pub async fn search_apps(&self, search: &str, cursor: Cursor) -> Result<Vec<AppRecord>> {
        Ok(self
            .store
            .apps(search, cursor.by_text())
            .await?
            .iter()
            .map(|app| AppRecord::new(app, self.now))
            .collect())
    }

    pub async fn show_app(&self, id: &str) -> Result<AppRecord> {
        Ok(AppRecord::new(&*self.app(id).await?, self.now))
    }

    pub async fn app(&self, id: &str) -> Result<std::sync::Arc<App>> {
        self.store
            .app(id)
            .await?
            .ok_or_else(|| ManageError::NotFound(format!("there is no app {id}")))
    }

    pub async fn switch_app(&self, id: &str, switch: Switch) -> Result<AppRecord> {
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
            Ok(())
        };
        Ok(AppRecord::new(
            &self.store.edit_app(id, action, edit).await?,
            now,
        ))
    }

    pub async fn set_app(&self, id: &str, settings: AppSettings) -> Result<AppRecord> {
        let AppSettings {
            name,
            signature,
            replay,
            rate_limit,
            routes,
            addresses,
            timezones,
            schemes,
            plan,
            quota,
            quota_mode,
            max_concurrent,
            version,
        } = settings;
        let plan = self.known_plan(plan)?;
        self.check_schemes(schemes.as_ref().map_or(&[], |list| &list.0))?;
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
        let edit = move |app: &mut App| {
            check_version(app, version.as_deref())?;
            replace(&mut app.name, name.map(Into::into));
            let policy = app.policy_mut();
            replace(&mut policy.signature, signature.map(|own| own.0));
            replace(&mut policy.replay, replay.map(|own| own.0));
            replace(&mut policy.rate_limit, rate_limit.map(|own| own.0));
            replace(&mut policy.routes, routes);
            replace(&mut policy.addresses, addresses.map(Into::into));
            replace(&mut policy.schemes, schemes.map(|own| own.0));
            replace(&mut policy.timezones, timezones.map(|own| own.0));
            replace(&mut policy.plan, plan);
            replace(&mut policy.quota, quota.map(|own| own.0));
            replace(&mut policy.quota_mode, quota_mode.map(|own| own.0));
            replace(&mut policy.max_concurrent, max_concurrent.map(|own| own.0));
            Ok(())
        };
        Ok(AppRecord::new(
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

/// `seen` is the [`App::version`] that the operator's form was made from.
pub fn check_version(app: &App, seen: Option<&str>) -> std::result::Result<(), StoreError> {
    if seen.is_some_and(|seen| seen != app.version()) {
        return Err(StoreError::Conflict(format!(
            "the app {} has been changed since this form was loaded, so nothing was done: load its page again",
            app.id
        )));
    }
    Ok(())
}
