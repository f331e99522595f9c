//! A `sign_in` guard sends browsers to an identity provider, and knows them by a cookie afterwards.

mod begin;
mod browser;
mod callback;
mod client;
mod cookies;
mod flow;
mod grant;
mod logout;
mod pages;
mod sessions;
mod site;

use std::sync::Arc;

use async_trait::async_trait;
use http::header::ORIGIN;
use http::{HeaderValue, StatusCode};

use self::callback::{Failure, SignedIn};
use self::client::OauthClient;
use self::cookies::Cookies;
use self::flow::Target;
use self::pages::{Pages, redirect};
use self::sessions::{Found, Sessions};
use self::site::Sites;
use super::oidc::Provider;
use crate::auth::guard::Guard;
use crate::auth::guard::source::{MISSING, read_source};
use crate::auth::guard::subject::user_of_provider;
use crate::auth::{
    Attempt, AuthContext, AuthDetails, Challenge, Identity, Location, Method, Page, Request, Step,
    TokenId,
};
use crate::config::{Config, SignInEndpoint, SignInGuard};
use crate::http::Head;
use crate::http::headers::FORWARDED_PROTO;
use crate::http::params::Params;
use crate::http::rejection::{Fault, GuardFailure, Refusal, Rejection};
use crate::http::reply::Reply;
use crate::store::TokenHash;
use crate::util::single_flight::SingleFlight;

/// Anyone can cause a call to the provider with an invented code.
const MAX_FINISHING: usize = 256;
const MAX_PARAMETERS: usize = 32;

/// Its clones are one guard.
#[derive(Clone)]
pub struct SignIn {
    sessions: Arc<Sessions>,
    sites: Arc<Sites>,
    cookies: Arc<Cookies>,
    /// By flow, so that a callback that comes twice at once spends its code once.
    finishing: Arc<SingleFlight<TokenHash, Result<SignedIn, Failure>>>,
}

impl SignIn {
    pub fn load(
        guard: &Arc<Guard>,
        config: &SignInGuard,
        file: &Config,
        previous: Option<&dyn Method>,
    ) -> anyhow::Result<Self> {
        let previous = previous.and_then(|old| Some(old.downcast::<Self>()?.provider()));
        let client = OauthClient::new(&guard.name, config, file, previous)?;
        Ok(Self {
            sessions: Arc::new(Sessions::new(guard, config, client)),
            sites: Arc::new(Sites::new(&guard.name, config, file)),
            cookies: Arc::new(Cookies::new(&guard.name, config)),
            finishing: Arc::new(SingleFlight::new(MAX_FINISHING)),
        })
    }

    pub fn provider(&self) -> &Arc<Provider> {
        &self.sessions.client.provider
    }

    pub async fn serve(
        &self,
        endpoint: SignInEndpoint,
        auth: &AuthContext<'_>,
        request: &mut dyn Request,
        details: &mut AuthDetails,
    ) -> Result<Reply, Page> {
        check_method(endpoint, request.head().method)?;
        let sent_query = request.query().to_vec();
        let host = request.head().host;
        let query = Params::parse(&sent_query, None, MAX_PARAMETERS).map_err(|_| {
            let pages = self.pages(host, Target::new(b"/"));
            let rejection = Refusal::TooManyParameters.into();
            pages.failed(
                StatusCode::BAD_REQUEST,
                rejection,
                "The address has too many parameters.",
            )
        })?;
        let pages = self.pages(host, self.target_in(&query, host));
        match endpoint {
            SignInEndpoint::Begin => {
                let switches = query.named("switch").next().is_some();
                self.serve_begin(auth, request, &pages, switches).await
            }
            SignInEndpoint::Callback => self.serve_callback(auth, request, &query, details).await,
            SignInEndpoint::Logout => self.serve_logout(auth, request, &pages, details).await,
            SignInEndpoint::BackChannelLogout => self.serve_back_channel(auth, request).await,
        }
    }

    fn name(&self) -> &str {
        &self.sessions.guard.name
    }

    fn pages(&self, host: Option<&[u8]>, target: Target) -> Pages {
        let site = self.sites.find_or_usual(host);
        Pages::new(self.name(), &self.sessions.config, site, target)
    }

    /// `rd` is a path, or as ingress-nginx sends it, a whole URL. One on another host gives `/`.
    fn target_in(&self, query: &Params<'_>, host: Option<&[u8]>) -> Target {
        let wanted = query.value("rd").ok().flatten().unwrap_or_default();
        let Some(rest) = wanted
            .strip_prefix(b"https://")
            .or(wanted.strip_prefix(b"http://"))
        else {
            return Target::new(wanted);
        };
        let (authority, target) = rest.split_at(memchr::memchr(b'/', rest).unwrap_or(rest.len()));
        let own = self.sites.find_or_usual(host);
        let is_own = self
            .sites
            .find(authority)
            .is_some_and(|site| site.host == own.host);
        Target::new(if is_own { target } else { b"/" })
    }

    /// Without asking the provider.
    async fn session_of(
        &self,
        auth: &AuthContext<'_>,
        request: &mut dyn Request,
    ) -> Result<Found, Rejection> {
        let cookie = read_source(auth, &self.sessions.guard.config.source, request).await?;
        self.sessions
            .find(&auth.services.store, &cookie, auth.now)
            .await
    }

    fn is_from_elsewhere(&self, head: Head<'_>) -> bool {
        let is_own = |origin: &str| origin == self.sites.find_or_usual(head.host).origin;
        browser::is_from_elsewhere(head.headers, is_own)
    }

    /// They must come from the host that the provider sends the browser back to, and a browser
    /// drops a Secure one that comes without TLS.
    fn can_set_cookies(&self, auth: &AuthContext<'_>, request: &dyn Request) -> bool {
        let head = request.head();
        let lacks_tls = match head.headers.get(FORWARDED_PROTO) {
            Some(scheme) => scheme == "http",
            // Where the gateway has no TLS of its own, a proxy before it probably has.
            None => request.has_tls() == Some(false) && auth.config.tls.has_certificates(),
        };
        let needs_tls = self.sessions.config.redirect_url.parsed.origin.tls;
        head.host.and_then(|host| self.sites.find(host)).is_some() && !(needs_tls && lacks_tls)
    }

    /// The application behind may have no protection of its own.
    fn check_origin(&self, attempt: &Attempt<'_>) -> Result<(), GuardFailure> {
        let head = attempt.request.head();
        let max_parameters = attempt.auth.config.limits.max_parameters.get();
        if !self.is_from_elsewhere(head) || !browser::may_change_something(head, max_parameters) {
            return Ok(());
        }
        let origin = head
            .headers
            .get(ORIGIN)
            .and_then(|value| value.to_str().ok());
        if let (Some(origin), Some(sites)) = (origin, &attempt.route.sites_with_cookies)
            && sites.find(origin).is_some()
        {
            return Ok(());
        }
        Err(GuardFailure::CrossSiteRequest)
    }
}

fn check_method(endpoint: SignInEndpoint, method: &http::Method) -> Result<(), Page> {
    let allowed = match endpoint {
        SignInEndpoint::Begin => "GET, HEAD",
        SignInEndpoint::Callback => "GET",
        SignInEndpoint::Logout => "GET, HEAD, POST",
        SignInEndpoint::BackChannelLogout => "POST",
    };
    if allowed.split(", ").any(|name| name == method) {
        return Ok(());
    }
    Err(Page {
        rejection: Refusal::MethodNotAllowed.into(),
        reply: Reply::empty(StatusCode::METHOD_NOT_ALLOWED)
            .with("Allow", HeaderValue::from_static(allowed)),
    })
}

#[async_trait]
impl Method for SignIn {
    async fn identify(&self, attempt: &mut Attempt<'_>) -> Result<Identity, Rejection> {
        let Sessions { guard, config, .. } = &*self.sessions;
        let (auth, cookie) = (attempt.auth, guard.presented(attempt).await?);
        let store = &auth.services.store;
        let mut found = self.sessions.find(store, &cookie, auth.now).await?;
        attempt.details.subject = Some(found.session.subject.clone());
        attempt.details.credentials.of_user = Some(TokenId::Session(found.session.id));
        self.check_origin(attempt)?;
        if found.session.is_due(auth.now) && !auth.dry_run {
            found = Box::pin(self.sessions.refreshed(store, &cookie)).await?;
        }
        let provider = &config.provider;
        let user = user_of_provider(
            guard,
            found.claims,
            &provider.claims,
            provider.link_subjects,
            attempt,
        );
        Ok(user.await?.into())
    }

    fn location(&self) -> Location<'_> {
        Location::at(&self.sessions.guard.config.source)
    }

    fn challenge(&self) -> Challenge {
        Challenge::None
    }

    /// Only a browser without a session is redirected, since only for that one a sign-in helps.
    async fn page_for(&self, rejection: &Rejection, attempt: &mut Attempt<'_>) -> Option<Page> {
        let (auth, rejection) = (attempt.auth, rejection.clone());
        let head = attempt.request.head();
        if !browser::is_navigation(head.headers) {
            return None;
        }
        let pages = self.pages(head.host, Target::new(head.target));
        match rejection {
            Rejection::Guard(GuardFailure::CrossSiteRequest) => return Some(pages.cross_site()),
            Rejection::Fault(
                Fault::SignInUnavailable | Fault::ProviderUnavailable | Fault::StoreUnavailable,
            ) => {
                return Some(pages.unavailable(rejection));
            }
            _ if !rejection.is_failed_authentication() => return None,
            _ => {}
        }
        let session = self.session_of(auth, attempt.request).await;
        let head = attempt.request.head();
        Some(match session {
            Ok(found) => pages.refused(rejection, &found.session.name, true),
            Err(fault @ Rejection::Fault(_)) => pages.unavailable(fault),
            Err(Rejection::Guard(GuardFailure::CredentialRepeated)) => {
                let text = "Your browser has two sessions for this site. Delete its cookies.";
                pages.failed(StatusCode::FORBIDDEN, rejection, text)
            }
            Err(_) if matches!(rejection, Rejection::Rule(_)) => return None,
            // `SameSite` has kept the cookie back, so the user may well be signed in.
            Err(_) if !browser::is_page_request(head) && self.is_from_elsewhere(head) => {
                pages.cross_site()
            }
            Err(_) if !browser::is_page_request(head) => pages.sign_in_first(rejection),
            Err(_) if !self.can_set_cookies(auth, attempt.request) => Page {
                rejection,
                reply: redirect(StatusCode::FOUND, &pages.begin_url()),
            },
            Err(_) => match self.begin(auth, head.headers, &pages, false).await {
                Ok(reply) => Page { rejection, reply },
                Err(page) => page,
            },
        })
    }

    async fn describe(&self, attempt: &mut Attempt<'_>) -> Vec<Step> {
        let found = match self.session_of(attempt.auth, attempt.request).await {
            Ok(Found { session, claims }) => {
                format!(
                    "the session {} of {}, with the claims {}",
                    session.id, session.name, claims.all
                )
            }
            Err(rejection) => format!("that {rejection}"),
        };
        vec![Step::new(
            "guard",
            format!("{} (sign_in) finds {found}", self.name()),
        )]
    }

    async fn mistakes(&self, rejection: &Rejection, _: &mut Attempt<'_>) -> Vec<String> {
        let mistake = format!(
            "the request has no session: a browser that asks for a page is sent to the provider, and comes back to {}",
            self.sites.usual().redirect_url
        );
        Vec::from_iter((*rejection == MISSING.into()).then_some(mistake))
    }
}
