//! The admin API: HTTP in front of the operations in `manage`. `openapi.json` describes it.

use clap::ValueEnum;

use http::{HeaderValue, StatusCode};
use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::has_bearer;
use crate::admission::rejection_reply;
use crate::auth::Request;
use crate::config;
use crate::config::Dialect;

use crate::http::params::Params;
use crate::http::reply::Reply;
use crate::manage::apps::Switch;
use crate::manage::tokens::{NewToken, Selection};
use crate::manage::{Cursor, ManageError, Manager, Result};
use crate::session::{Incoming, Session};
use crate::state::{Gateway, Snapshot};
use crate::store::{StoreError, kind};

use crate::util::text;

pub const PREFIX: &str = "/api/v1/";
const MAX_BODY: usize = 256 << 10;

pub fn not_found() -> Reply {
    Reply::error(StatusCode::NOT_FOUND, "not_found", "there is nothing here")
}

pub async fn serve(gateway: &Gateway, session: &mut Session) -> Reply {
    let snapshot = gateway.snapshot.load_full();
    let Some(token) = &snapshot.admin_token else {
        return not_found();
    };
    let request = &session.request;
    let method = request.method.clone();
    let path = request.uri.path()[PREFIX.len()..].to_owned();
    if method == "GET" && path == "openapi.json" {
        return Reply::new(
            StatusCode::OK,
            "application/json",
            include_str!("openapi.json"),
        );
    }
    if !has_bearer(&request.headers, token) {
        let reply = Reply::error(
            StatusCode::UNAUTHORIZED,
            "unauthenticated",
            "the admin token is required",
        );
        return reply.with(
            "WWW-Authenticate",
            HeaderValue::from_static("Bearer realm=\"admin\""),
        );
    }

    let config = &snapshot.config;
    let store = gateway
        .services
        .store
        .acting_as(&format!("api:{}", session.connection.peer.address));
    let mut request = Incoming {
        session,
        limits: &config.limits,
    };
    let body = match request.body(MAX_BODY).await {
        Ok(body) => body,
        Err(rejection) => return rejection_reply(&rejection, &snapshot, None, Dialect::Documented),
    };
    let segments: Vec<_> = path
        .split('/')
        .map(|segment| percent_decode_str(segment).decode_utf8_lossy())
        .collect();
    let segments: Vec<&str> = segments.iter().map(|segment| &**segment).collect();
    if !segments.iter().all(|segment| text::is_id(segment)) {
        return not_found();
    }
    let manager = Manager {
        store,
        config,
        now: Timestamp::now(),
    };
    let response = match method.as_str() {
        "GET" => read(&manager, &segments, request.query()).await,
        method => change(&manager, &snapshot, method, &segments, &body).await,
    };
    match response {
        Ok(record) if method == "POST" && segments.len() == 1 => {
            Reply::json(StatusCode::CREATED, &record)
        }
        Ok(record) => Reply::json(StatusCode::OK, &record),
        Err(ManageError::NotFound(message) | ManageError::Store(StoreError::NotFound(message))) => {
            Reply::error(StatusCode::NOT_FOUND, "not_found", &message)
        }
        Err(ManageError::Store(StoreError::Conflict(message))) => {
            Reply::error(StatusCode::CONFLICT, "conflict", &message)
        }
        Err(ManageError::Invalid(message)) => {
            Reply::error(StatusCode::BAD_REQUEST, "invalid", &message)
        }
        // A 503 invites a retry, which would lose the first key, and in a rotation end the working
        // one.
        Err(ManageError::Store(unknown @ StoreError::OutcomeUnknown(_)))
            if matches!(*segments, ["apps"] | ["apps", _, "rotate-key"]) =>
        {
            Reply::error(
                StatusCode::INTERNAL_SERVER_ERROR,
                "outcome_unknown",
                &unknown.to_string(),
            )
        }
        Err(ManageError::Store(fault)) => {
            rejection_reply(&fault.into(), &snapshot, None, Dialect::Documented)
        }
    }
}

async fn read(manager: &Manager<'_>, path: &[&str], query: &[u8]) -> Result<Value> {
    let ListQuery { cursor, filter } = parse_query(query)?;
    let page = match path {
        ["apps", id] => return manager.show_app(id).await,
        ["subjects", id] => return manager.show_subject(id).await,
        ["apps"] => manager.apps(cursor.clone()).await,
        ["subjects"] => manager.subjects(cursor.clone()).await,
        ["master-tokens"] => {
            manager
                .tcx_tokens(kind::MASTER, &typed(filter)?, cursor.clone())
                .await
        }
        ["access-tokens"] => {
            manager
                .tcx_tokens(kind::ACCESS, &typed(filter)?, cursor.clone())
                .await
        }
        ["tokens"] => {
            manager
                .tokens(&typed::<Selection>(filter)?.filter()?, cursor.clone())
                .await
        }
        ["audit"] => manager.audit_log(cursor.clone()).await,
        _ => Err(no_such_operation()),
    }?;
    Ok(json!({ "next": cursor.next(&page).map(|next| next.after), "items": page }))
}

async fn change(
    manager: &Manager<'_>,
    snapshot: &Snapshot,
    method: &str,
    path: &[&str],
    body: &[u8],
) -> Result<Value> {
    let body: Map<String, Value> = match body.trim_ascii() {
        [] => Map::new(),
        json => serde_json::from_slice(json)
            .map_err(|error| ManageError::Invalid(format!("expected a JSON object: {error}")))?,
    };
    match (method, path) {
        ("POST", ["apps"]) => manager.create_app(typed(body)?).await,
        ("PATCH", ["apps", id]) => manager.set_app(id, typed(body)?).await,
        ("DELETE", ["apps", id]) => manager.switch_app(id, Switch::Delete).await,
        ("POST", ["apps", id, "rotate-key"]) => manager.rotate_key(id, typed(body)?).await,
        (
            "POST",
            [
                "apps",
                id,
                switch @ ("suspend" | "resume" | "deactivate" | "activate"),
            ],
        ) => {
            manager
                .switch_app(
                    id,
                    Switch::from_str(switch, false).map_err(ManageError::Invalid)?,
                )
                .await
        }
        ("POST", ["master-tokens"]) => manager.create_master_token(typed(body)?).await,
        ("DELETE", ["master-tokens", id]) if let Ok(id) = id.parse() => {
            manager.revoke_tcx_token(kind::MASTER, id).await
        }
        ("POST", ["access-tokens", "revoke"]) => manager.revoke_access_tokens(typed(body)?).await,
        ("POST", ["tokens"]) => create_token(manager, snapshot, typed(body)?).await,
        ("POST", ["tokens", "revoke"]) => manager.revoke_tokens(typed(body)?).await,
        ("POST", ["subjects"]) => {
            let mut fields = body;
            let id = fields.remove("id").unwrap_or_default();
            manager
                .create_subject(id.as_str().unwrap_or_default(), typed(fields)?)
                .await
        }
        ("PATCH", ["subjects", id]) => manager.set_subject(id, typed(body)?).await,
        ("DELETE", ["subjects", id]) => manager.delete_subject(id).await,
        ("POST", ["subjects", id, switch @ ("enable" | "disable")]) => {
            manager.enable_subject(id, *switch == "enable").await
        }
        _ => Err(no_such_operation()),
    }
}

pub(super) async fn create_token(
    manager: &Manager<'_>,
    snapshot: &Snapshot,
    new: NewToken,
) -> Result<Value> {
    let Some(guard) = snapshot.guards.get(&new.guard) else {
        let known = snapshot.guards.keys().map(String::as_str);
        return Err(ManageError::Invalid(config::unknown(
            "guard", &new.guard, known,
        )));
    };
    manager.create_token(guard, new).await
}

fn no_such_operation() -> ManageError {
    ManageError::NotFound("there is no such operation; openapi.json lists them".into())
}

pub(super) fn typed<T: DeserializeOwned>(fields: impl Into<Value>) -> Result<T> {
    serde_path_to_error::deserialize(fields.into())
        .map_err(|error| ManageError::Invalid(error.to_string()))
}

struct ListQuery {
    cursor: Cursor,
    filter: Map<String, Value>,
}

fn parse_query(query: &[u8]) -> Result<ListQuery> {
    let invalid = |message: &str| ManageError::Invalid(message.into());
    let mut cursor = Cursor {
        after: String::new(),
        limit: 100,
    };
    let mut filter = Map::new();
    // Nothing else can be wrong with a query.
    let Ok(params) = Params::parse(query, None, 16) else {
        return Err(invalid("the query has too many parameters"));
    };
    for param in params.iter() {
        let value = String::from_utf8_lossy(&param.value).into_owned();
        match &*param.name {
            _ if value.contains(char::is_control) => {
                return Err(invalid("the query has a control character"));
            }
            b"after" => cursor.after = value,
            b"limit" => {
                let limit = value
                    .parse()
                    .ok()
                    .filter(|limit| (1..=Cursor::MAX_LIMIT).contains(limit));
                cursor.limit = limit.ok_or_else(|| invalid("`limit` must be from 1 to 1000"))?;
            }
            name => {
                filter.insert(String::from_utf8_lossy(name).into(), value.into());
            }
        }
    }
    Ok(ListQuery { cursor, filter })
}
