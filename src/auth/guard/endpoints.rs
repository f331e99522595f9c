//! The endpoints under `/auth/<guard>/`.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;

use super::claims::abilities_in;
use super::renewal::open_jwt;
use super::source::{self, MALFORMED, MISSING};
use super::user::Credential;
use super::{Guard, Issued, Order, Renewal, of_guard, opaque_hash};
use crate::auth::{Judge, Request, successor_seal};
use crate::config::{CredentialSource, GuardKind, grants};
use crate::params::Params;
use crate::rejection::{GuardFailure, Rejection, Stale};
use crate::secret::ExposeSecret;
use crate::store::{Earlier, Exchange, Exchanged, Props, Scope, Spending, Token, kind};
use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Endpoint {
    Refresh,
    Tokens,
    Logout,
    Reissue,
}

impl Endpoint {
    pub fn of(kind: GuardKind) -> &'static [Self] {
        match kind {
            GuardKind::Token => &[Self::Refresh, Self::Tokens, Self::Logout],
            GuardKind::Jwt => &[Self::Refresh, Self::Tokens, Self::Logout, Self::Reissue],
            GuardKind::Oidc | GuardKind::Attribute => &[],
        }
    }
}

impl Judge<'_> {
    /// The JSON to answer with. A logout and a dry run have none.
    pub async fn serve_guard(
        &self,
        guard: &Arc<Guard>,
        endpoint: Endpoint,
        request: &mut impl Request,
    ) -> Result<Option<Props>, Rejection> {
        // The query is not read: URLs end up in logs.
        let body = self.parameter_body(request, Self::ENDPOINT_BODY, MALFORMED).await?;
        let params = Params::parse(
            b"",
            body.as_ref().map(|(kind, body)| (kind, &body[..])),
            self.config.limits.max_parameters.get(),
        );
        let params = params.map_err(|error| Rejection::of_params(error, MALFORMED))?;

        let in_body = params
            .value("refresh_token")
            .map_err(|_| GuardFailure::CredentialRepeated)?
            .filter(|token| !token.is_empty());
        let presented = match in_body.or(source::bearer(request.headers())?) {
            Some(token) => token.to_vec(),
            None if guard.config.source == CredentialSource::Bearer => return Err(MISSING.into()),
            None => self.read_source(&guard.config.source, request).await?,
        };
        match endpoint {
            Endpoint::Refresh => self.refresh(guard, &presented, None).await,
            Endpoint::Tokens => self.refresh(guard, &presented, Some(&params)).await,
            Endpoint::Logout => self.logout(guard, &presented).await.map(|()| None),
            Endpoint::Reissue => self.reissue(guard, &presented).await,
        }
    }

    /// Rotates a refresh token, or, given the parameters of `tokens`, makes one more access token from it.
    async fn refresh(
        &self,
        guard: &Arc<Guard>,
        presented: &[u8],
        extra: Option<&Params<'_>>,
    ) -> Result<Option<Props>, Rejection> {
        let token = of_guard(self.services.store.stored_token(opaque_hash(presented)?).await?, guard, kind::REFRESH)?;
        let user = self.user_with(guard, Credential::Opaque(token.clone())).await?;
        let mut relative = token.relative(token.hash, kind::ACCESS, self.now, None);
        if let Some(params) = extra {
            narrow(&mut relative, params)?;
        }
        if self.dry_run {
            return Ok(token.check_live(self.now).map(|()| None).map_err(GuardFailure::Credential)?);
        }
        if token.check_live(self.now).is_ok() && guard.expiry(&token, Duration::from_secs(1), self.now) <= self.now {
            return Err(GuardFailure::SessionEnded.into());
        }

        let props = user.subject.as_ref().and_then(|subject| subject.props.as_ref());
        let (fresh, issued) =
            guard.mint(&relative, props, &Order { pair: extra.is_none(), ..Order::default() }, self.now);
        let answer = issued.to_json(self.now);
        // Both spellings of the token must open it.
        let seal = successor_seal(presented.rsplit(|&byte| byte == b'|').next().unwrap_or(presented));
        let successor = || seal.seal(Value::from(answer.clone()).to_string().as_bytes(), "");
        let spending = extra.is_none().then(|| Spending { successor: successor(), earlier: Earlier::End });
        let leeway = guard.config.refresh_leeway;
        let exchange = Exchange { presented: token, fresh, spending, leeway, reuse_revokes: true, now: self.now };
        match self.exchange(exchange).await? {
            Exchanged::Done => Ok(Some(answer)),
            Exchanged::Resumed(sealed) | Exchanged::Repeated(sealed) if extra.is_none() => {
                let earlier = seal.open(&sealed, "").and_then(|json| serde_json::from_slice(&json).ok());
                let mut earlier = earlier.ok_or(GuardFailure::Credential(Stale::Spent))?;
                correct_lifetime(&mut earlier, self.now, leeway);
                Ok(Some(earlier))
            }
            Exchanged::Resumed(_) | Exchanged::Repeated(_) => Err(GuardFailure::Credential(Stale::Spent).into()),
            Exchanged::Refused(stale) => Err(GuardFailure::Credential(stale).into()),
        }
    }

    /// Any token of the family will do, even an expired one: ending a session harms nobody but its holder.
    async fn logout(&self, guard: &Arc<Guard>, presented: &[u8]) -> Result<(), Rejection> {
        let store = &self.services.store;
        let (known, unknown) = if guard.config.kind == GuardKind::Jwt && presented.contains(&b'.') {
            let claims = guard.verify_own(presented)?;
            let record = store.jwt_record(claims.record).await?;
            // The gateway records each JWT that it makes. This one's record was pruned, so its family cannot be found.
            if record.is_none() && claims.looks_issued_here() && claims.check_time(self.now, &guard.config).is_err() {
                return Err(GuardFailure::Credential(Stale::Unknown).into());
            }
            (record.clone(), record.is_none().then(|| claims.new_record(guard, self.now)))
        } else {
            (store.stored_token(opaque_hash(presented)?).await?.filter(|token| token.guard == guard.name), None)
        };
        let token = known.as_deref().or(unknown.as_ref()).ok_or(GuardFailure::Credential(Stale::Unknown))?;
        if token.revoked_at.is_some() {
            return Err(GuardFailure::Credential(Stale::Revoked).into());
        }
        if !self.dry_run {
            store.revoke(Scope::Family(token.family), unknown, self.now).await?;
        }
        Ok(())
    }

    /// A JWT with the subject's current props. It expires when the old one would have, so it prolongs nothing.
    async fn reissue(&self, guard: &Arc<Guard>, presented: &[u8]) -> Result<Option<Props>, Rejection> {
        let user = self.identify(guard, presented, kind::ACCESS).await?;
        let (claims, record) = user.jwt(self.now).ok_or(MALFORMED)?;
        if Renewal::of(&guard.config, claims, self.now) == Renewal::Required {
            return Err(claims.expired().into());
        }
        if self.dry_run {
            return Ok(None);
        }
        let (token, fresh) = user.next_jwt(claims, &record, claims.expires_at, self.now);
        let seal = successor_seal(presented);
        let successor = seal.seal(token.expose_secret().as_bytes(), "");
        let spending = Some(Spending { successor, earlier: Earlier::End });
        let exchange = Exchange {
            presented: record,
            fresh: vec![fresh],
            spending,
            leeway: Duration::ZERO,
            reuse_revokes: false,
            now: self.now,
        };
        let token = match self.exchange(exchange).await? {
            Exchanged::Done => token,
            Exchanged::Resumed(sealed) => open_jwt(&seal, &sealed)?,
            Exchanged::Repeated(_) => return Err(GuardFailure::Credential(Stale::Spent).into()),
            Exchanged::Refused(stale) => return Err(GuardFailure::Credential(stale).into()),
        };
        let expires_at = Some(guard.verify_own(token.expose_secret().as_bytes())?.expires_at);
        Ok(Some(Issued { access: Some(token), refresh: None, expires_at }.to_json(self.now)))
    }
}

/// Within the leeway every call gets the very same response. One that is handed out later says how long is left.
fn correct_lifetime(response: &mut Props, now: Timestamp, leeway: Duration) {
    let expires_at = response.get("expires_at").and_then(Value::as_str).and_then(|at| at.parse::<Timestamp>().ok());
    let (Some(expires_at), Some(stated)) = (expires_at, response.get("expires_in").and_then(Value::as_i64)) else {
        return;
    };
    let left = expires_at.as_second() - now.as_second();
    if stated - left > leeway.as_secs().cast_signed() + 1 {
        response.insert("expires_in".into(), left.max(0).into());
    }
}

/// Applies `name` and `abilities`: a JSON list, words, or a form's `abilities[]`. None may be new.
fn narrow(token: &mut Token, params: &Params<'_>) -> Result<(), GuardFailure> {
    if let Some(name) = params.value("name").map_err(|_| MALFORMED)?.filter(|name| !name.is_empty()) {
        token.name = Some(str::from_utf8(name).ok().filter(|name| text::is_id(name)).ok_or(MALFORMED)?.to_owned());
    }
    let mut lists = params.iter().filter(|param| param.name.starts_with(b"abilities")).peekable();
    if lists.peek().is_none() {
        return Ok(());
    }
    let read = |text: &[u8]| {
        serde_json::from_slice(text)
            .ok()
            .filter(Value::is_array)
            .unwrap_or_else(|| String::from_utf8_lossy(text).into())
    };
    let wanted: Vec<String> = lists.flat_map(|param| abilities_in(&read(&param.value))).collect();
    if !wanted.iter().all(|ability| grants(&token.abilities, ability)) {
        return Err(GuardFailure::AbilityMissing);
    }
    token.abilities = wanted;
    Ok(())
}
