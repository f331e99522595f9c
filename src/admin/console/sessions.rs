//! Who is signed in on this node.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use http::header::COOKIE;
use parking_lot::Mutex;

use super::notice::Notice;
use super::sent_forms::SentForms;
use crate::auth::guard::source::cookie_value;
use crate::http::headers;
use crate::state::{AdminToken, AdminTokens};
use crate::util::encoding;
use crate::util::secret::{self, ExposeSecret, Secret};

pub const LIFETIME: Duration = Duration::from_hours(8);
/// Past this, the oldest ends.
const MAX_SESSIONS: usize = 100;

pub struct Sessions {
    /// This process's own, since a browser keeps one set of cookies for all ports of a host.
    pub cookie_name: String,
    logins: Mutex<VecDeque<Arc<Login>>>,
}

pub struct Login {
    pub cookie: Secret,
    /// Every form carries it, and another site cannot know it.
    pub csrf: Secret,
    /// What the next page shows, once.
    pub notice: Mutex<Option<Notice>>,
    pub forms: SentForms,
    pub token: Arc<AdminToken>,
    ends_at: Instant,
}

impl Login {
    pub fn accepts(&self, csrf: &str) -> bool {
        secret::same(csrf.as_bytes(), self.csrf.expose_secret().as_bytes())
    }
}

impl Default for Sessions {
    fn default() -> Self {
        Self {
            cookie_name: format!("tcx_console_{}", encoding::hex(secret::random_bytes::<4>())),
            logins: Mutex::default(),
        }
    }
}

impl Sessions {
    pub fn begin(&self, token: Arc<AdminToken>) -> Arc<Login> {
        let login = Arc::new(Login {
            cookie: secret::random(43),
            csrf: secret::random(32),
            notice: Mutex::default(),
            forms: SentForms::default(),
            token,
            ends_at: Instant::now() + LIFETIME,
        });
        let mut logins = self.logins.lock();
        logins.truncate(MAX_SESSIONS - 1);
        logins.push_front(login.clone());
        login
    }

    pub fn find(
        &self,
        request: &HeaderMap,
        tokens: &AdminTokens,
        now: Instant,
    ) -> Option<Arc<Login>> {
        let cookie = headers::items(request, COOKIE, b';')
            .find_map(|pair| cookie_value(pair, &self.cookie_name))?;
        let logins = self.logins.lock();
        let login = logins
            .iter()
            .find(|login| secret::same(cookie, login.cookie.expose_secret().as_bytes()))?;
        (now < login.ends_at && tokens.has(&login.token)).then(|| login.clone())
    }

    pub fn end(&self, login: &Arc<Login>) {
        self.logins
            .lock()
            .retain(|other| !Arc::ptr_eq(other, login));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn a_session_ends_with_its_lifetime() {
        let token = "t".repeat(32);
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = format!(
            "admin.token = '{token}'\nupstreams.api.servers = ['127.0.0.1:1']\n[[routes]]\npath = '/'\nupstream = 'api'\nauth = 'public'"
        );
        std::fs::write(&file, text).unwrap();
        let tokens = AdminTokens::read(&Config::load(file.path()).unwrap(), None).unwrap();
        let sessions = Sessions::default();
        let login = sessions.begin(tokens.find(token.as_bytes()).unwrap());
        let cookie = format!("{}={}", sessions.cookie_name, login.cookie.expose_secret());
        let request = HeaderMap::from_iter([(COOKIE, cookie.parse().unwrap())]);
        let is_found = |after| {
            sessions
                .find(&request, &tokens, Instant::now() + after)
                .is_some()
        };
        assert_eq!([LIFETIME / 2, LIFETIME].map(is_found), [true, false]);
    }
}
