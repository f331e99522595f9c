//! What a route asks of a caller: the `auth` and `abilities` keys.

use serde::Deserialize;

use super::TcxType;

/// Words in `auth` that are not guards.
pub const KEYWORDS: [&str; 5] = ["public", "all", "owtc", "twtc", "ftc"];

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub enum Auth {
    Public,
    /// Tried in order; the first that admits wins.
    AnyOf(Vec<Requirement>),
}

/// An app, a user, or both.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Requirement {
    pub app: Option<&'static [TcxType]>,
    /// In place of TCX.
    pub scheme: Option<String>,
    pub guard: Option<String>,
}

const ALL_TYPES: &[TcxType] = &[TcxType::Owtc, TcxType::Twtc, TcxType::Ftc];

/// Whom it admits, in words.
impl std::fmt::Display for Auth {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self::AnyOf(requirements) = self else {
            return f.write_str("anyone");
        };
        let mut alternatives = Vec::new();
        for requirement in requirements {
            let types = requirement.app.map(|types| {
                types
                    .iter()
                    .map(|kind| kind.name())
                    .collect::<Vec<_>>()
                    .join("/")
            });
            let parts = [types, requirement.scheme.clone(), requirement.guard.clone()];
            alternatives.push(
                parts
                    .into_iter()
                    .flatten()
                    .collect::<Vec<_>>()
                    .join(" with "),
            );
        }
        f.write_str(&alternatives.join(" or "))
    }
}

impl Auth {
    pub fn requirements(&self) -> &[Requirement] {
        match self {
            Self::Public => &[],
            Self::AnyOf(requirements) => requirements,
        }
    }

    /// Parsing cannot tell a scheme's name from a guard's. An unknown name is left as the guard.
    pub(super) fn resolve_names(
        &mut self,
        is_guard: impl Fn(&str) -> bool,
        is_scheme: impl Fn(&str) -> bool,
    ) -> Result<(), String> {
        let Self::AnyOf(requirements) = self else {
            return Ok(());
        };
        for requirement in requirements {
            let names = [requirement.guard.take(), requirement.scheme.take()];
            let (mut schemes, mut others): (Vec<_>, Vec<_>) = names
                .into_iter()
                .flatten()
                .partition(|name| is_scheme(name));
            let guard_count = others.iter().filter(|name| is_guard(name)).count();
            if guard_count > 1 || schemes.len() + usize::from(requirement.app.is_some()) > 1 {
                return Err(
                    "expected one TCX type and one guard around `+`, or a scheme and a guard"
                        .into(),
                );
            }
            others.sort_by_key(|name| !is_guard(name));
            requirement.scheme = schemes.pop();
            requirement.guard = others.pop();
        }
        Ok(())
    }

    pub fn guards(&self) -> impl Iterator<Item = &str> {
        self.requirements()
            .iter()
            .filter_map(|requirement| requirement.guard.as_deref())
    }
}

impl Default for Auth {
    fn default() -> Self {
        Self::AnyOf(vec![Requirement {
            app: Some(ALL_TYPES),
            ..Requirement::default()
        }])
    }
}

impl TryFrom<toml::Value> for Auth {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let expected = || r#"expected a list such as ["twtc", "users"], or ["public"]"#.to_owned();
        let entries: Vec<String> = match value {
            toml::Value::String(entry) => vec![entry],
            other => other
                .try_into()
                .map_err(|error| format!("{} ({})", expected(), error.message()))?,
        };
        let entries: Vec<String> = entries
            .iter()
            .flat_map(|entry| entry.split('|'))
            .map(|e| e.trim().to_lowercase())
            .collect();
        match entries.as_slice() {
            [] => Err(expected()),
            [only] if only == "public" => Ok(Self::Public),
            _ => entries
                .iter()
                .map(|entry| Requirement::parse(entry))
                .collect::<Result<_, _>>()
                .map(Self::AnyOf),
        }
    }
}

impl Requirement {
    fn parse(entry: &str) -> Result<Self, String> {
        let mut requirement = Self::default();
        for word in entry.split('+').map(str::trim) {
            let twice = match word {
                "public" => {
                    return Err(
                        "expected \"public\" alone: beside it, nothing else would be checked"
                            .into(),
                    );
                }
                "all" => requirement.app.replace(ALL_TYPES).is_some(),
                "owtc" => requirement.app.replace(&[TcxType::Owtc]).is_some(),
                "twtc" => requirement
                    .app
                    .replace(&[TcxType::Twtc, TcxType::Ftc])
                    .is_some(),
                "ftc" => requirement.app.replace(&[TcxType::Ftc]).is_some(),
                name if requirement.guard.is_none() => {
                    requirement.guard.replace(name.to_owned()).is_some()
                }
                name => requirement.scheme.replace(name.to_owned()).is_some(),
            };
            if twice {
                return Err(format!(
                    "expected one TCX type and one guard around `+`, found {entry:?}"
                ));
            }
        }
        Ok(requirement)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Abilities {
    All(Vec<String>),
    Any(Vec<String>),
}

impl Abilities {
    pub fn names(&self) -> &[String] {
        let (Self::All(names) | Self::Any(names)) = self;
        names
    }

    pub fn met_by(&self, held: &[String]) -> bool {
        match self {
            Self::All(names) => names.iter().all(|name| grants(held, name)),
            Self::Any(names) => names.iter().any(|name| grants(held, name)),
        }
    }
}

impl std::fmt::Display for Abilities {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.names().join(if matches!(self, Self::All(_)) {
            " and "
        } else {
            " or "
        }))
    }
}

/// `*` grants every ability.
pub fn grants(held: &[String], ability: &str) -> bool {
    held.iter().any(|name| name == ability || name == "*")
}

pub fn check_abilities(names: &[String]) -> Result<(), String> {
    for name in names {
        crate::util::text::check_id(&format!("the ability {name:?}"), name)?;
    }
    Ok(())
}
