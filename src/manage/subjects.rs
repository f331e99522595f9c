//! Operations on subjects.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Cursor, Manager, Result, check_id, time};
use crate::store::{Handle, HandleKind, Props, SubjectEdit, SubjectWithHandles};

/// What is left out stays as it is. A null or an empty value removes its entry.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SubjectFields {
    pub props: Option<Props>,
    pub attributes: BTreeMap<String, Option<String>>,
    /// An OpenID issuer, and its `sub` for this subject.
    pub links: BTreeMap<String, Option<String>>,
}

impl SubjectFields {
    fn into_edit(self) -> Result<SubjectEdit> {
        let mut handles = Vec::new();
        for (kind, entries) in [
            (HandleKind::Attribute, self.attributes),
            (HandleKind::Link, self.links),
        ] {
            for (name, value) in entries {
                let value = value.unwrap_or_default();
                check_id("an attribute's name or an issuer", &name)?;
                if !value.is_empty() {
                    check_id(&format!("the value of {name}"), &value)?;
                }
                handles.push(Handle { kind, name, value });
            }
        }
        Ok(SubjectEdit {
            enabled: None,
            props: self.props,
            handles,
        })
    }
}

pub fn parse_props(text: &str) -> std::result::Result<Props, String> {
    serde_json::from_str(text).map_err(|error| format!("expected a JSON object: {error}"))
}

impl Manager<'_> {
    pub async fn create_subject(&self, id: &str, fields: SubjectFields) -> Result<Value> {
        check_id("a subject's id", id)?;
        Ok(record(
            self.store
                .create_subject(id, fields.into_edit()?, self.now)
                .await?,
        ))
    }

    pub async fn subjects(&self, cursor: Cursor) -> Result<Vec<Value>> {
        self.search_subjects("", cursor).await
    }

    pub async fn search_subjects(&self, search: &str, cursor: Cursor) -> Result<Vec<Value>> {
        Ok(self
            .store
            .subjects(search, cursor.by_text())
            .await?
            .into_iter()
            .map(record)
            .collect())
    }

    pub async fn show_subject(&self, id: &str) -> Result<Value> {
        Ok(record(self.store.subject_with_handles(id).await?))
    }

    pub async fn set_subject(&self, id: &str, fields: SubjectFields) -> Result<Value> {
        Ok(record(
            self.store
                .edit_subject(id, "subject.set", fields.into_edit()?)
                .await?,
        ))
    }

    pub async fn enable_subject(&self, id: &str, enabled: bool) -> Result<Value> {
        let action = if enabled {
            "subject.enable"
        } else {
            "subject.disable"
        };
        Ok(record(
            self.store
                .edit_subject(
                    id,
                    action,
                    SubjectEdit {
                        enabled: Some(enabled),
                        ..SubjectEdit::default()
                    },
                )
                .await?,
        ))
    }

    pub async fn delete_subject(&self, id: &str) -> Result<Value> {
        self.store.delete_subject(id, self.now).await?;
        Ok(json!({ "id": id, "deleted": true }))
    }
}

fn record(SubjectWithHandles { subject, handles }: SubjectWithHandles) -> Value {
    let of = |kind| {
        handles
            .iter()
            .filter(|handle| handle.kind == kind)
            .map(|handle| (&handle.name, &handle.value))
            .collect::<BTreeMap<_, _>>()
    };
    json!({
        "id": subject.id,
        "enabled": subject.enabled,
        "props": subject.props.unwrap_or_else(|| json!({})),
        "attributes": of(HandleKind::Attribute),
        "links": of(HandleKind::Link),
        "created_at": time(subject.created_at),
    })
}
