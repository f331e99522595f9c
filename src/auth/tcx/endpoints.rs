//! `/tcx/authorize` and `/tcx/reauthorize`.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::json;

use super::Verified;
use super::pass::{Pass, decode_base64};
use super::signed::Signed;
use crate::auth::{Evidence, Judge, Request, successor_seal};
use crate::params::{Conflicting, Params};
use crate::rejection::{Rejection, Stale, TcxFailure};
use crate::secret::{self, ExposeSecret, Seal, Secret};
use crate::store::{App, Earlier, Exchange, Exchanged, Finding, Spending, TCX, Token, TokenHash, fold, kind};

const TOKEN_LENGTH: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Endpoint {
    Authorize,
    Reauthorize,
}

pub struct Grant {
    /// Reauthorizing keeps the access token, and so gives none.
    pub token: Option<Secret>,
    pub refresh: Secret,
    pub expires_at: Timestamp,
}

/// A presented refresh token's record, and the key for what it is traded for.
struct Refresh {
    token: Arc<Token>,
    seal: Seal,
}

impl Judge<'_> {
    /// Anyone may call a token endpoint, and none has use for a large body.
    pub const ENDPOINT_BODY: usize = 64 << 10;

    /// A dry run that succeeds gives no grant.
    pub async fn serve_tcx(
        &self,
        endpoint: Endpoint,
        request: &mut impl Request,
        evidence: &mut Evidence,
    ) -> Result<Option<Grant>, Rejection> {
        let body = self.parameter_body(request, Self::ENDPOINT_BODY, TcxFailure::CredentialsRequired).await?;
        let params = Params::parse(
            request.query(),
            body.as_ref().map(|(kind, body)| (kind, &body[..])),
            self.config.limits.max_parameters.get(),
        );
        let params = params.map_err(|error| Rejection::of_params(error, TcxFailure::CredentialsRequired))?;
        let required = |name| match params.value(name) {
            Ok(value) => value.filter(|value| !value.is_empty()).ok_or(TcxFailure::CredentialsRequired),
            Err(Conflicting) => Err(TcxFailure::ParameterConflict),
        };
        let (app_id, secret) =
            (required("app_id")?, required(if endpoint == Endpoint::Authorize { "app_pass" } else { "token" })?);
        let app = self.usable_app(app_id, evidence).await?;
        match endpoint {
            Endpoint::Authorize => self.authorize(&app, secret, &params, evidence).await,
            Endpoint::Reauthorize => self.reauthorize(&app, secret).await,
        }
    }

    async fn authorize(
        &self,
        app: &App,
        pass: &[u8],
        params: &Params<'_>,
        evidence: &mut Evidence,
    ) -> Result<Option<Grant>, Rejection> {
        let (pass, signature) = (Pass::parse(pass)?, self.signature(app, None));
        let verify = |unsigned| Verified::check(&Signed::new(signature, params, unsigned)?, &pass, app, self.now);
        let verified = verify(&["app_pass"]).or_else(|_| verify(&["app_pass", "app_id"]))?;
        self.check_clock(&verified, evidence)?;
        let used = self.use_pass(&verified, app, None, evidence).await;
        if evidence.replayed {
            self.note(
                &self.config.tcx.endpoint_prefix.join("authorize").to_string(),
                evidence,
                Finding::ReusedPass,
                String::new(),
            );
        }
        if used.map(|()| self.dry_run)? {
            return Ok(None);
        }

        let (token, (expires_at, prune_at)) = (secret::random(TOKEN_LENGTH), self.access_lifetime());
        let access = Token::new(hash_of(&token), TCX, &fold(&app.id), kind::ACCESS, self.now, Some(expires_at));
        let (refresh, record) = self.new_refresh(&access);
        self.services.store.issue_random(vec![Token { prune_at: Some(prune_at), ..access }, record]).await?;
        Ok(Some(Grant { token: Some(token), refresh, expires_at }))
    }

    async fn reauthorize(&self, app: &App, sent: &[u8]) -> Result<Option<Grant>, Rejection> {
        let Refresh { token: presented, seal } = self.find_refresh(sent).await?;
        presented.check_is(TCX, Some(&fold(&app.id)), kind::REFRESH).map_err(TcxFailure::RefreshToken)?;
        if self.dry_run {
            return Ok(presented.check_live(self.now).map(|()| None).map_err(TcxFailure::RefreshToken)?);
        }
        let (expires_at, prune_at) = self.access_lifetime();
        let (refresh, record) = self.new_refresh(&presented);
        let successor = seal.seal(json!([refresh.expose_secret(), expires_at]).to_string().as_bytes(), "");
        let exchange = Exchange {
            presented,
            fresh: vec![record],
            spending: Some(Spending { successor, earlier: Earlier::Extend { expires_at, prune_at } }),
            leeway: self.config.tcx.refresh_leeway,
            reuse_revokes: true,
            now: self.now,
        };
        match self.exchange(exchange).await? {
            Exchanged::Done => Ok(Some(Grant { token: None, refresh, expires_at })),
            Exchanged::Resumed(sealed) => {
                let stored = seal.open(&sealed, "").and_then(|json| serde_json::from_slice(&json).ok());
                let (refresh, expires_at) = stored.ok_or(TcxFailure::RefreshToken(Stale::Spent))?;
                Ok(Some(Grant { token: None, refresh, expires_at }))
            }
            Exchanged::Repeated(_) => Err(TcxFailure::RefreshToken(Stale::Spent).into()),
            Exchanged::Refused(stale) => Err(TcxFailure::RefreshToken(stale).into()),
        }
    }

    /// Some clients send it in base64 and some bare, and a bare one is valid base64 too.
    async fn find_refresh(&self, sent: &[u8]) -> Result<Refresh, Rejection> {
        let mut readings = [decode_base64(sent), Some(sent.to_vec())];
        if sent.len() == TOKEN_LENGTH {
            readings.reverse();
        }
        for reading in readings.into_iter().flatten() {
            if let Some(token) = self.services.store.stored_token(TokenHash::of_tcx(&reading)).await? {
                return Ok(Refresh { token, seal: successor_seal(&reading.to_ascii_lowercase()) });
            }
        }
        Err(TcxFailure::RefreshToken(Stale::Unknown).into())
    }

    /// When an access token expires, and until when it is kept: its refresh token can revive it.
    fn access_lifetime(&self) -> (Timestamp, Timestamp) {
        let tcx = &self.config.tcx;
        (self.later(tcx.token_ttl), self.later(tcx.token_ttl.max(tcx.refresh_ttl)))
    }

    fn new_refresh(&self, relative: &Token) -> (Secret, Token) {
        let refresh = secret::random(TOKEN_LENGTH);
        let record = relative.relative(
            hash_of(&refresh),
            kind::REFRESH,
            self.now,
            Some(self.later(self.config.tcx.refresh_ttl)),
        );
        (refresh, record)
    }
}

fn hash_of(token: &Secret) -> TokenHash {
    TokenHash::of_tcx(token.expose_secret().as_bytes())
}
