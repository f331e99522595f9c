//! The contract between the pipeline and a way to authenticate.

use std::any::Any;

use async_trait::async_trait;
use http::HeaderValue;
use rustls::DistinguishedName;

use super::{AuthContext, AuthDetails, Identity, Request};
use crate::config::{CredentialSource, Mode, Replay, Signature};
use crate::cors::Origins;
use crate::http::rejection::Rejection;
use crate::http::reply::Reply;

/// A way to find out who is calling: TCX, a signing scheme, a guard, or OAuth's clients.
///
/// It belongs to one snapshot. It never sees a route's rules, and counts nothing: admission does
/// both, for every method alike. The functions with a default may be left out without harm.
#[async_trait]
pub trait Method: Any + Send + Sync {
    /// Proves an app, a user, or both. A credential that is absent or wrong is a rejection for which
    /// [`Rejection::is_failed_authentication`] holds, and the route's next entry is tried. A fault
    /// is [`Rejection::Fault`], and ends the search. Whose a wrong credential was goes into
    /// `attempt.details`, if that is known.
    async fn identify(&self, attempt: &mut Attempt<'_>) -> Result<Identity, Rejection>;

    /// Runs once the route's rules have allowed the caller, for what a refused request must not
    /// cause, such as a renewal. It is not called for an app that has only signed its request.
    async fn confirm(&self, _: &mut Identity, _: &mut Attempt<'_>) -> Result<(), Rejection> {
        Ok(())
    }

    /// Where its credential is, so that it can be kept from the upstream.
    fn location(&self) -> Location<'_>;

    /// What a 401 tells the client to send.
    fn challenge(&self) -> Challenge;

    /// For `explain`: what it finds in the request, whatever the verdict.
    async fn describe(&self, attempt: &mut Attempt<'_>) -> Vec<Step>;

    /// For `explain`: what the client probably did wrong. The rejection may be another method's.
    async fn mistakes(&self, _: &Rejection, _: &mut Attempt<'_>) -> Vec<String> {
        Vec::new()
    }

    /// Whether a credential from its source is plainly its own, valid or not, without asking a
    /// provider. Another entry's outage then does not stand in its way.
    async fn recognises(&self, _credential: &[u8], _: &AuthContext<'_>) -> bool {
        false
    }

    /// What a browser gets in place of the usual response to a rejection, which may be another
    /// entry's. It is asked only where it is an entry by itself.
    async fn page_for(&self, _: &Rejection, _: &mut Attempt<'_>) -> Option<Page> {
        None
    }

    /// Whether its credentials are JWTs, which other entries then need not look up.
    fn takes_jwts(&self) -> bool {
        false
    }

    /// Those whose certificates the TLS handshake asks for.
    fn client_authorities(&self) -> &[DistinguishedName] {
        &[]
    }
}

impl dyn Method {
    /// For what a reload carries over, and for work in the background.
    pub fn downcast<T: Method>(&self) -> Option<&T> {
        (self as &dyn Any).downcast_ref()
    }
}

/// A rejection as a person should see it: an explanation, or the way to the sign-in.
pub struct Page {
    pub rejection: Rejection,
    pub reply: Reply,
}

/// One request, as a method gets it.
pub struct Attempt<'a> {
    pub auth: &'a AuthContext<'a>,
    pub route: &'a RouteSettings,
    pub request: &'a mut dyn Request,
    pub details: &'a mut AuthDetails,
}

/// How a route wants credentials verified, with the file's defaults resolved.
pub struct RouteSettings {
    pub name: String,
    pub has_host: bool,
    pub mode: Mode,
    pub signature: Signature,
    /// `None` for the method's own setting.
    pub replay: Option<Replay>,
    pub token_type: Option<String>,
    /// Whether the upstream may take a header or a parameter for the request's method.
    pub takes_method_override: bool,
    /// Whether a later entry may want the same signature checked.
    pub has_several_entries: bool,
    /// Whether any of the route's methods does.
    pub takes_jwts: bool,
    /// The other sites that `cors` lets send cookies.
    pub sites_with_cookies: Option<Box<Origins>>,
}

pub enum Location<'a> {
    /// In any of these.
    Sources(&'a [CredentialSource]),
    /// In headers that are its own.
    Headers(&'a dyn OwnHeaders),
}

impl<'a> Location<'a> {
    pub fn at(source: &'a CredentialSource) -> Self {
        Self::Sources(std::slice::from_ref(source))
    }

    pub fn sources(&self) -> &'a [CredentialSource] {
        match self {
            Self::Sources(sources) => sources,
            Self::Headers(_) => &[],
        }
    }
}

pub trait OwnHeaders {
    /// `name` is in lower case.
    fn has(&self, name: &str) -> bool;
}

#[derive(PartialEq)]
pub enum Challenge {
    Tcx,
    Signature,
    Bearer,
    /// A whole `WWW-Authenticate` value, which every 401 of the route gets.
    Own(HeaderValue),
    /// HTTP cannot ask for its credential.
    None,
}

/// One line of an explanation.
#[derive(PartialEq, serde::Serialize)]
pub struct Step {
    pub step: &'static str,
    pub text: String,
}

impl Step {
    pub fn new(step: &'static str, text: impl Into<String>) -> Self {
        Self {
            step,
            text: text.into(),
        }
    }
}
