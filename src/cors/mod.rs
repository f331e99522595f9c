//! A route's CORS policy, as ready header values.

mod origins;

use http::{HeaderMap, HeaderValue, Method};

pub use self::origins::Origins;
use crate::config;
use crate::config::{Config, WebOrigin};
use crate::http::headers::{ACCESS_TOKEN, RATE_LIMIT, REFRESH_TOKEN, REFRESHED_TOKEN, REQUEST_ID};

const ALWAYS_ALLOWED: [&str; 8] = [
    "X-TCX-TYPE",
    "X-TCX-APP-ID",
    "X-TCX-APP-PASS",
    "X-TCX-TOKEN",
    "Authorization",
    "Content-Type",
    "X-Requested-With",
    REQUEST_ID,
];

#[derive(PartialEq)]
pub struct Cors {
    origins: Origins,
    /// `None` allows whichever are asked for.
    allowed_headers: Option<HeaderValue>,
    exposed_headers: HeaderValue,
    credentials: bool,
    max_age: HeaderValue,
}

impl Cors {
    pub fn new(cors: &config::Cors, file: &Config) -> Self {
        let of_credentials = file.credential_headers();
        let allowed = ALWAYS_ALLOWED
            .into_iter()
            .chain(of_credentials.iter().map(|name| name.as_str()))
            .chain(file.schemes.values().flat_map(|scheme| scheme.headers()));
        let exposed = [
            REQUEST_ID,
            REFRESHED_TOKEN,
            ACCESS_TOKEN,
            REFRESH_TOKEN,
            "Retry-After",
            "WWW-Authenticate",
        ];
        let tells_rates = file.routes.iter().any(|route| route.rate_limit_headers);
        let exposed = exposed
            .into_iter()
            .chain(RATE_LIMIT.into_iter().filter(|_| tells_rates));
        // Beside credentials, browsers take `*` for a header's name.
        let echoes_headers = cors.credentials && cors.headers.iter().any(|name| name == "*");
        Self {
            origins: Origins::new(&cors.origins),
            allowed_headers: (!echoes_headers)
                .then(|| list(allowed.chain(cors.headers.iter().map(|name| name.as_str())))),
            exposed_headers: list(exposed.chain(cors.expose.iter().map(|name| name.as_str()))),
            credentials: cors.credentials,
            max_age: cors.max_age.as_secs().into(),
        }
    }

    /// For token endpoints while shadow routes leave CORS to the API, whose policy is not known. It
    /// is safe only where no cookie is a credential.
    pub fn for_every_site(file: &Config) -> Self {
        let settings = config::Cors {
            origins: vec![WebOrigin::Any],
            credentials: true,
            ..config::Cors::default()
        };
        Self {
            allowed_headers: None,
            ..Self::new(&settings, file)
        }
    }

    /// The headers that let `origin` read a response, if it may.
    pub fn grant(&self, origin: &HeaderValue) -> Option<Vec<(&'static str, HeaderValue)>> {
        let allowed = match self.origins.find(origin.to_str().unwrap_or_default())? {
            // Browsers refuse `*` beside credentials.
            WebOrigin::Any if !self.credentials => HeaderValue::from_static("*"),
            _ => origin.clone(),
        };
        let mut headers = vec![
            ("Access-Control-Allow-Origin", allowed),
            (
                "Access-Control-Expose-Headers",
                self.exposed_headers.clone(),
            ),
        ];
        if self.credentials {
            headers.push((
                "Access-Control-Allow-Credentials",
                HeaderValue::from_static("true"),
            ));
        }
        Some(headers)
    }

    pub fn allows_header(&self, name: &str) -> bool {
        self.allowed_headers.as_ref().is_none_or(|allowed| {
            let mut allowed = allowed
                .to_str()
                .unwrap_or_default()
                .split(',')
                .map(str::trim);
            allowed.any(|own| own == "*" || own.eq_ignore_ascii_case(name))
        })
    }

    /// What a preflight's response has beyond [`Self::grant`].
    pub fn preflight(
        &self,
        method: &Method,
        headers: &HeaderMap,
    ) -> Vec<(&'static str, HeaderValue)> {
        let asked = headers.get(http::header::ACCESS_CONTROL_REQUEST_HEADERS);
        let allowed = self.allowed_headers.as_ref().or(asked).cloned();
        let mut granted = vec![
            (
                "Access-Control-Allow-Methods",
                list([method.as_str()].into_iter()),
            ),
            (
                "Access-Control-Allow-Headers",
                allowed.unwrap_or(HeaderValue::from_static("")),
            ),
            ("Access-Control-Max-Age", self.max_age.clone()),
        ];
        if self.allowed_headers.is_none() {
            let varies = HeaderValue::from_static("Access-Control-Request-Headers");
            granted.push(("Vary", varies));
        }
        granted
    }
}

/// Whether every policy allows this request header.
pub fn is_always_allowed(name: &http::HeaderName) -> bool {
    ALWAYS_ALLOWED.iter().any(|known| name == known)
}

/// The method that a browser's preflight asks about. Any other OPTIONS is an ordinary request.
pub fn preflight_method(method: &Method, headers: &HeaderMap) -> Option<Method> {
    if method != Method::OPTIONS || !headers.contains_key(http::header::ORIGIN) {
        return None;
    }
    Method::from_bytes(
        headers
            .get(http::header::ACCESS_CONTROL_REQUEST_METHOD)?
            .as_bytes(),
    )
    .ok()
}

fn list<'a>(tokens: impl Iterator<Item = &'a str>) -> HeaderValue {
    HeaderValue::from_str(&tokens.collect::<Vec<_>>().join(", "))
        .expect("HTTP tokens are printable")
}
