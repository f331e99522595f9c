//! Who was admitted, and how the upstream is told.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;

use super::guard::User;
use crate::config::TcxType;
use crate::headers::{ABILITIES, APP_NAME, METHOD, PARENT_ID, SUBJECT};
use crate::store::App;
use crate::text::header_value;

/// Only the decision makes one, and forwarding needs one.
pub struct Identity {
    app: Option<(Arc<App>, TcxType)>,
    user: Option<User>,
}

pub type IdentityHeader = (Bytes, HeaderValue);

impl Identity {
    pub(super) fn new(app: Option<(Arc<App>, TcxType)>, user: Option<User>) -> Self {
        Self { app, user }
    }

    /// For a public route, or a shadow route whose check failed.
    pub(super) fn anonymous() -> Self {
        Self::new(None, None)
    }

    pub fn app(&self) -> Option<&App> {
        self.app.as_ref().map(|(app, _)| &**app)
    }

    pub fn user(&self) -> Option<&User> {
        self.user.as_ref()
    }

    pub fn headers(&self, app_id_header: &Bytes) -> impl Iterator<Item = IdentityHeader> + use<'_> {
        let (app, user) = (self.app(), self.user());
        let named = |name: &'static str, value| (Bytes::from_static(name.as_bytes()), value);
        let abilities = user.map(User::abilities).filter(|abilities| !abilities.is_empty());
        let usual = [
            app.map(|app| (app_id_header.clone(), as_stored(&app.id))),
            app.map(|app| named(APP_NAME, header_value(&app.name))),
            app.and_then(|app| app.parent.as_deref()).map(|parent| named(PARENT_ID, as_stored(parent))),
            self.method().map(|method| named(METHOD, method)),
            user.map(|user| named(SUBJECT, header_value(user.id()))),
            abilities.map(|abilities| named(ABILITIES, as_stored(&abilities.join(",")))),
        ];
        usual.into_iter().flatten().chain(user.into_iter().flat_map(User::forwarded))
    }

    fn method(&self) -> Option<HeaderValue> {
        match (&self.app, &self.user) {
            (None, None) => None,
            (Some((_, kind)), None) => Some(HeaderValue::from_static(kind.name())),
            (None, Some(user)) => Some(header_value(&user.guard.name)),
            (Some((_, kind)), Some(user)) => Some(header_value(&format!("{}+{}", kind.name(), user.guard.name))),
        }
    }
}

/// Ids and abilities hold no control characters, so they go as they are.
fn as_stored(text: &str) -> HeaderValue {
    HeaderValue::from_bytes(text.as_bytes()).unwrap_or_else(|_| header_value(text))
}
