//! Makes a guard's tokens.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Guard, Resolver};
use crate::config::{OrOff, Timeout, check_abilities};
use crate::secret::{self, ExposeSecret, Secret};
use crate::store::{Family, Props, Store, StoreError, Token, TokenHash, kind};
use crate::{clock, text};

pub(super) const TOKEN_LENGTH: usize = 48;

/// What to issue. The default is one access token with the guard's lifetime and no abilities.
#[derive(Default)]
pub struct Order {
    /// `access`, `refresh` or a custom type.
    pub kind: Option<String>,
    pub name: Option<String>,
    pub abilities: Vec<String>,
    pub ttl: Option<OrOff<Timeout>>,
    pub not_before: Option<Timestamp>,
    /// With a refresh token.
    pub pair: bool,
    /// Laid over the subject's own, and kept.
    pub props: Option<Props>,
}

/// Tokens in clear, on their way to their holder.
#[derive(Default)]
pub struct Issued {
    pub access: Option<Secret>,
    pub refresh: Option<Secret>,
    pub expires_at: Option<Timestamp>,
}

impl Issued {
    /// The token response of RFC 6749, and `expires_at`.
    pub fn to_json(&self, now: Timestamp) -> Props {
        let tokens = [("access_token", &self.access), ("refresh_token", &self.refresh)];
        let tokens =
            tokens.into_iter().filter_map(|(name, token)| Some((name, json!(token.as_ref()?.expose_secret()))));
        let facts = [
            ("token_type", json!("Bearer")),
            ("expires_in", json!(self.expires_at.map(|at| at.as_second() - now.as_second()))),
            ("expires_at", json!(self.expires_at.map(clock::whole_seconds))),
        ];
        tokens.chain(facts).map(|(name, value)| (name.to_owned(), value)).collect()
    }
}

impl Guard {
    /// Begins a family for `subject`, which is created if it is new. Returns the tokens with the first one's id.
    pub async fn issue(
        self: &Arc<Self>,
        store: &Store,
        subject: &str,
        mut order: Order,
        now: Timestamp,
    ) -> Result<(Issued, i64, Family), StoreError> {
        self.check_order(subject, &order).map_err(StoreError::Invalid)?;
        let (guard, props) = (self.clone(), order.props.take());
        let (records, issued) = store
            .issue_for(subject, props, now, move |subject| {
                let mut founder = Token::new(TokenHash::of(b""), &guard.name, &subject.id, kind::ACCESS, now, None);
                (founder.name, founder.abilities) = (order.name.clone(), order.abilities.clone());
                Ok(guard.mint(&founder, subject.props.as_ref(), &order, now))
            })
            .await?;
        Ok((issued, records[0].id, records[0].family))
    }

    fn check_order(&self, subject: &str, order: &Order) -> Result<(), String> {
        let is_jwt = matches!(self.resolver, Resolver::Jwt(_));
        let own_kind = order.kind.as_deref().unwrap_or(kind::ACCESS);
        text::check_id("a subject's id", subject)?;
        text::check_id("a token's type", own_kind)?;
        order.name.iter().try_for_each(|name| text::check_id("a token's name", name))?;
        check_abilities(&order.abilities)?;
        let rules = [
            (self.config.kind.issues(), "only a token or jwt guard issues tokens"),
            (![kind::MASTER, kind::JWT].contains(&own_kind), "the types master and jwt are reserved"),
            (!order.pair || own_kind == kind::ACCESS, "only an access token comes in a pair"),
            (!is_jwt || [kind::ACCESS, kind::REFRESH].contains(&own_kind), "a jwt guard has no custom types"),
            (!is_jwt || order.ttl != Some(OrOff(None)), "a JWT must expire"),
            (is_jwt || order.not_before.is_none(), "only a JWT has a start"),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(rule.into()))
    }

    /// Tokens of `relative`'s family, with its name and abilities. Returns their records too, the access token's first.
    pub(super) fn mint(
        &self,
        relative: &Token,
        props: Option<&Value>,
        order: &Order,
        now: Timestamp,
    ) -> (Vec<Token>, Issued) {
        let own_kind = order.kind.as_deref().unwrap_or(kind::ACCESS);
        let usual = if own_kind == kind::REFRESH { self.config.refresh_ttl } else { self.config.access_ttl };
        // A lifetime that an operator asks for is not cut short.
        let expires_at = match order.ttl {
            Some(OrOff(ttl)) => ttl.map(|ttl| clock::after(now, ttl.0)),
            None => Some(self.expiry(relative, usual, now)),
        };
        let (token, record) = match (&self.resolver, expires_at) {
            (Resolver::Jwt(_), Some(expires_at)) if own_kind == kind::ACCESS => {
                self.mint_jwt(relative, self.first_claims(relative, order.not_before), props, expires_at, now)
            }
            _ => mint_opaque(relative, own_kind, expires_at, now),
        };
        let mut issued = Issued { expires_at: record.expires_at, ..Issued::default() };
        *(if own_kind == kind::REFRESH { &mut issued.refresh } else { &mut issued.access }) = Some(token);
        let mut records = vec![record];
        if order.pair {
            let (token, record) =
                mint_opaque(relative, kind::REFRESH, Some(self.expiry(relative, self.config.refresh_ttl, now)), now);
            issued.refresh = Some(token);
            records.push(record);
        }
        (records, issued)
    }

    /// `ttl` from now, or the end of the session if that comes first.
    pub(super) fn expiry(&self, relative: &Token, ttl: Duration, now: Timestamp) -> Timestamp {
        let session_end =
            self.config.session_ttl().map_or(Timestamp::MAX, |ttl| clock::after(relative.started_at, ttl));
        clock::after(now, ttl).min(session_end)
    }

    fn first_claims(&self, relative: &Token, not_before: Option<Timestamp>) -> Value {
        let mut claims = json!({ "sub": relative.owner, "props": {} });
        let optional = [
            ("iss", json!(self.config.issuer)),
            ("aud", json!(self.config.audience)),
            ("nbf", json!(not_before.map(Timestamp::as_second))),
        ];
        for (name, value) in optional.into_iter().filter(|(_, value)| !value.is_null()) {
            claims[name] = value;
        }
        if !relative.abilities.is_empty() {
            let steps = self
                .config
                .abilities_claim
                .as_ref()
                .map_or_else(|| vec!["abilities".into()], |place| place.steps().to_vec());
            let nested = steps.iter().rev().fold(json!(relative.abilities), |inner, step| json!({ step: inner }));
            claims[&steps[0]] = nested[&steps[0]].clone();
        }
        claims
    }

    /// Signs `claims` with a new id and times, and with `props` if there are any.
    pub(super) fn mint_jwt(
        &self,
        relative: &Token,
        mut claims: Value,
        props: Option<&Value>,
        expires_at: Timestamp,
        now: Timestamp,
    ) -> (Secret, Token) {
        let Resolver::Jwt(secrets) = &self.resolver else { unreachable!("only a jwt guard has JWTs to mint") };
        let (jti, expires_at) = (hex::encode(secret::random_bytes::<16>()), clock::whole_seconds(expires_at));
        let record = relative.relative(self.record_of(&jti), kind::JWT, now, Some(expires_at));
        (claims["jti"], claims["iat"], claims["exp"]) =
            (json!(jti), json!(now.as_second()), json!(expires_at.as_second()));
        if let Some(props) = props {
            claims["props"] = props.clone();
        }
        (secrets.sign(&claims), Token { prune_at: Some(self.record_needed_until(expires_at)), ..record })
    }
}

fn mint_opaque(relative: &Token, kind: &str, expires_at: Option<Timestamp>, now: Timestamp) -> (Secret, Token) {
    let token = secret::random(TOKEN_LENGTH);
    let record = relative.relative(TokenHash::of(token.expose_secret().as_bytes()), kind, now, expires_at);
    (token, record)
}
