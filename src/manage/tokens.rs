//! Operations on tokens: TCX's master and access tokens, and the guards'.

use std::sync::Arc;
use std::time::Duration;

use clap::{ArgGroup, Args};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Cursor, ManageError, Manager, Result, check_id, invalid, time};
use crate::auth::guard::{Guard, TokenRequest};
use crate::config::{OrOff, Timeout};
use crate::http::rejection::TokenProblem;
use crate::store::{
    AppState, Family, ListedToken, Page, Props, Scope, TCX, Token, TokenFilter, TokenHash, fold,
    kind,
};
use crate::util::clock;
use crate::util::secret::{self, ExposeSecret, Secret};

const MASTER_TOKEN_LIFETIME: Duration = Duration::from_hours(365 * 24);

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewMasterToken {
    /// The app that it belongs to
    #[arg(long, value_name = "ID")]
    pub app: String,
    /// The token, or - to read it from standard input [default: random]
    #[arg(long, value_name = "TOKEN", allow_hyphen_values = true)]
    pub value: Option<Secret>,
    /// Such as 2030-01-01T00:00:00Z [default: in a year]
    #[arg(long, value_name = "RFC3339")]
    pub expires_at: Option<Timestamp>,
}

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AppFilter {
    /// Only this app's
    #[arg(long, value_name = "ID")]
    pub app: Option<String>,
}

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
#[command(group = ArgGroup::new("which").required(true))]
pub struct AccessRevocation {
    /// The token's id, from `access-token list`
    #[arg(group = "which")]
    pub id: Option<i64>,
    /// Every access token of this app
    #[arg(long, value_name = "ID", group = "which")]
    pub app: Option<String>,
}

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    /// A guard of kind token or jwt
    #[arg(long, value_name = "NAME")]
    pub guard: String,
    /// Who it is for. A new subject is created
    #[arg(long, value_name = "ID")]
    pub subject: String,
    /// What it may do; * is everything [default: nothing that a route asks for]
    #[arg(long = "ability", value_name = "NAME", value_delimiter = ',')]
    #[serde(default)]
    pub abilities: Vec<String>,
    /// With a refresh token
    #[arg(long)]
    #[serde(default)]
    pub pair: bool,
    /// access, refresh or a type of your own [default: access]
    #[arg(long = "type", value_name = "TYPE")]
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// A label for lists
    #[arg(long)]
    pub name: Option<String>,
    /// Its lifetime, such as 30d, or off for none [default: the guard's]
    #[arg(long, value_name = "DURATION")]
    pub ttl: Option<OrOff<Timeout>>,
    /// When a JWT starts to be valid
    #[arg(long, value_name = "RFC3339")]
    pub not_before: Option<Timestamp>,
    /// A JSON object to lay over the subject's props
    #[arg(long, value_name = "JSON", value_parser = super::subjects::parse_props)]
    pub props: Option<Props>,
}

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    /// One token, by its id
    pub id: Option<i64>,
    /// All that descend from one login
    #[arg(long, conflicts_with = "id")]
    pub family: Option<String>,
    /// All of one subject's
    #[arg(long, value_name = "ID", conflicts_with_all = ["id", "family"])]
    pub subject: Option<String>,
    /// Only under this guard
    #[arg(long, value_name = "NAME")]
    pub guard: Option<String>,
}

impl Selection {
    pub fn filter(self) -> Result<TokenFilter> {
        if self.guard.as_deref() == Some(TCX) {
            return Err(invalid("TCX's tokens have commands of their own"));
        }
        for name in [&self.subject, &self.guard].into_iter().flatten() {
            check_id("a subject or a guard", name)?;
        }
        let family = self
            .family
            .map(|family| family.parse::<Family>())
            .transpose()
            .map_err(invalid)?;
        Ok(TokenFilter {
            guard: self.guard,
            owner: self.subject,
            kind: None,
            family,
            id: self.id,
        })
    }
}

impl Manager<'_> {
    /// The one record that shows the token.
    pub async fn create_master_token(&self, new: NewMasterToken) -> Result<Value> {
        let app = self.app(&new.app).await?;
        let value = new.value.unwrap_or_else(|| secret::random(40));
        if app.state() == AppState::Deleted {
            return Err(ManageError::NotFound(format!(
                "the app {} is deleted",
                app.id
            )));
        }
        check_id("a master token", value.expose_secret())?;
        let expires_at = new
            .expires_at
            .unwrap_or(clock::after(self.now, MASTER_TOKEN_LIFETIME));
        let token = Token::new(
            TokenHash::of_tcx(value.expose_secret().as_bytes()),
            TCX,
            &fold(&app.id),
            kind::MASTER,
            self.now,
            Some(expires_at),
        );
        let mut record = self.tcx_record(&self.store.issue(vec![token]).await?[0]);
        record["token"] = json!(value.expose_secret());
        Ok(record)
    }

    /// `kind` is master or access.
    pub async fn tcx_tokens(
        &self,
        kind: &str,
        filter: &AppFilter,
        cursor: Cursor,
    ) -> Result<Vec<Value>> {
        let owner = match &filter.app {
            Some(id) => Some(fold(&self.app(id).await?.id).into_owned()),
            None => None,
        };
        let tokens = self
            .store
            .tokens(
                TokenFilter {
                    owner,
                    ..tcx_filter(kind)
                },
                cursor.by_number()?,
            )
            .await?;
        Ok(tokens
            .iter()
            .map(|listed| self.tcx_record(&listed.token))
            .collect())
    }

    /// An access token takes its refresh token with it.
    pub async fn revoke_tcx_token(&self, kind: &str, id: i64) -> Result<Value> {
        let token = self
            .first(
                TokenFilter {
                    id: Some(id),
                    ..tcx_filter(kind)
                },
                &format!("there is no {kind} token {id}"),
            )
            .await?;
        self.revoke(Scope::Family(token.family)).await
    }

    pub async fn revoke_access_tokens(&self, which: AccessRevocation) -> Result<Value> {
        match (which.id, which.app) {
            (Some(id), None) => self.revoke_tcx_token(kind::ACCESS, id).await,
            (None, Some(app)) => {
                self.revoke(Scope::Grants(fold(&self.app(&app).await?.id).into_owned()))
                    .await
            }
            _ => Err(invalid("expected either an id or an app")),
        }
    }

    /// The one record that shows the tokens.
    pub async fn create_token(&self, guard: &Arc<Guard>, new: NewToken) -> Result<Value> {
        let NewToken {
            subject,
            abilities,
            pair,
            kind,
            name,
            ttl,
            not_before,
            props,
            ..
        } = new;
        let wanted = TokenRequest {
            kind,
            name,
            abilities,
            ttl,
            not_before,
            pair,
            props,
        };
        let new = guard.issue(&self.store, &subject, wanted, self.now).await?;
        let mut record = json!({
            "id": new.first_token_id,
            "family": new.family.to_string(),
            "subject": subject,
        });
        for (name, value) in new.issued.to_json(self.now) {
            record[name] = value;
        }
        Ok(record)
    }

    pub async fn tokens(&self, filter: &TokenFilter, cursor: Cursor) -> Result<Vec<Value>> {
        let record = |ListedToken { token, used_at }: &ListedToken| {
            json!({
                "id": token.id,
                "guard": token.guard,
                "subject": token.owner,
                "type": token.kind,
                "name": token.name,
                "abilities": token.abilities,
                "family": token.family.to_string(),
                "state": self.state(token),
                "created_at": time(token.created_at),
                "expires_at": time(token.expires_at),
                "last_used_at": time(*used_at),
            })
        };
        Ok(self
            .store
            .tokens(filter.clone(), cursor.by_number()?)
            .await?
            .iter()
            .map(record)
            .collect())
    }

    pub async fn revoke_tokens(&self, selection: Selection) -> Result<Value> {
        let filter = selection.filter()?;
        let scope = match (filter.id, filter.family, filter.owner.clone()) {
            (Some(id), None, None) => Scope::One(
                self.first(filter, &format!("there is no token {id}"))
                    .await?
                    .id,
            ),
            (None, Some(family), None) => Scope::Family(
                self.first(filter, &format!("there is no family {family}"))
                    .await?
                    .family,
            ),
            (None, None, Some(owner)) => Scope::Owner {
                guard: filter.guard,
                owner,
            },
            _ => return Err(invalid("expected one of an id, a family and a subject")),
        };
        self.revoke(scope).await
    }

    /// Revokes one JWT. `record` is stored first, if the store has none for it.
    pub async fn revoke_jwt(&self, record: Token) -> Result<Value> {
        let scope = Scope::Hash(record.hash);
        let revoked = self.store.revoke(scope, Some(record), self.now).await?;
        Ok(json!({ "revoked": revoked }))
    }

    async fn revoke(&self, scope: Scope) -> Result<Value> {
        Ok(json!({ "revoked": self.store.revoke(scope, None, self.now).await? }))
    }

    async fn first(&self, filter: TokenFilter, otherwise: &str) -> Result<Token> {
        let found = self
            .store
            .tokens(filter, Page { after: 0, limit: 1 })
            .await?
            .pop();
        found
            .map(|listed| listed.token)
            .ok_or_else(|| ManageError::NotFound(otherwise.into()))
    }

    fn tcx_record(&self, token: &Token) -> Value {
        json!({
            "id": token.id,
            "app_id": token.owner,
            "state": self.state(token),
            "created_at": time(token.created_at),
            "expires_at": time(token.expires_at),
        })
    }

    fn state(&self, token: &Token) -> &'static str {
        match token.check_live(self.now) {
            Ok(()) => "live",
            Err(TokenProblem::Revoked) => "revoked",
            Err(TokenProblem::Spent) => "spent",
            Err(_) => "expired",
        }
    }
}

fn tcx_filter(kind: &str) -> TokenFilter {
    TokenFilter {
        guard: Some(TCX.into()),
        kind: Some(kind.into()),
        ..TokenFilter::default()
    }
}
