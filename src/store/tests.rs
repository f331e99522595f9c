//! Properties of the store as a whole.

use std::time::Duration;

use jiff::Timestamp;
use proptest::prelude::*;
use sha2::{Digest, Sha256};

use super::*;
use crate::config::Config;
use crate::config::Source;
use crate::util::encoding;

#[derive(Clone, Debug)]
enum Operation {
    CreateApp(u8),
    SuspendApp(u8, bool),
    DeleteApp(u8),
    IssueToApp(u8, u8),
    IssueToSubject(u8, u8),
    Rotate(u8, u8),
    RevokeToken(u8),
    RevokeFamily(u8),
    Enable(u8, bool),
    SetAttribute(u8, u8),
    DeleteSubject(u8),
    Wait,
    Prune,
}

const OWNERS: u8 = 3;
const TOKENS: u8 = 8;

fn operation() -> impl Strategy<Value = Operation> {
    use Operation::*;
    (0..16, 0..OWNERS, 0..TOKENS, 0..TOKENS, any::<bool>()).prop_map(
        |(which, owner, token, other, flag)| match which {
            0 => CreateApp(owner),
            1 => SuspendApp(owner, flag),
            2 => DeleteApp(owner),
            3 | 4 => IssueToApp(owner, token),
            5 | 6 => IssueToSubject(owner, token),
            7 | 8 => Rotate(token, other),
            9 => RevokeToken(token),
            10 => RevokeFamily(token),
            11 => Enable(owner, flag),
            12 => SetAttribute(owner, other % OWNERS),
            13 => DeleteSubject(owner),
            14 => Wait,
            _ => Prune,
        },
    )
}

fn hash(token: u8) -> TokenHash {
    TokenHash::of(&[token])
}

/// Many are refused, as for an app that does not exist. That is part of what is tried.
async fn apply(store: &Store, operation: &Operation, now: &mut Timestamp) -> Result<()> {
    let at = *now;
    let new = move |token, guard: &str, owner: u8| {
        Token::new(
            hash(token),
            guard,
            &owner.to_string(),
            kind::ACCESS,
            at,
            Some(at + Duration::from_mins(3)),
        )
    };
    let stored = async |token| {
        store
            .stored_token(hash(token))
            .await?
            .ok_or(StoreError::NotFound(String::new()))
    };
    let edit = async |owner: u8, edit| {
        store
            .edit_subject(&owner.to_string(), "", edit)
            .await
            .map(drop)
    };
    match *operation {
        Operation::CreateApp(app) => store
            .create_app(App::new(app.to_string(), "App".into(), "key".into(), at))
            .await
            .map(drop),
        Operation::SuspendApp(app, flag) => store
            .edit_app(&app.to_string(), "", move |app| {
                app.suspended = flag;
                Ok(())
            })
            .await
            .map(drop),
        Operation::DeleteApp(app) => store
            .edit_app(&app.to_string(), "", move |app| {
                app.deleted_at = Some(at);
                Ok(())
            })
            .await
            .map(drop),
        Operation::IssueToApp(app, token) => {
            store.issue(vec![new(token, TCX, app)]).await.map(drop)
        }
        Operation::IssueToSubject(id, token) => store
            .issue_for(&id.to_string(), false, None, at, move |_| {
                Ok((vec![new(token, "users", id)], ()))
            })
            .await
            .map(drop),
        // A real successor is random, and so never there already.
        Operation::Rotate(_, next) if stored(next).await.is_ok() => Ok(()),
        Operation::Rotate(token, next) => {
            let presented = stored(token).await?;
            let fresh =
                vec![presented.relative(hash(next), kind::ACCESS, at, presented.expires_at)];
            let old_access_tokens = if next % 2 == 0 {
                OldAccessTokens::Revoke
            } else {
                OldAccessTokens::Extend {
                    expires_at: at,
                    prune_at: at,
                }
            };
            let spending = Some(Spending {
                successor: Vec::new(),
                old_access_tokens,
            });
            store
                .exchange(Exchange {
                    presented,
                    fresh,
                    spending,
                    leeway: Duration::from_secs(1),
                    reuse_revokes: true,
                    now: at,
                })
                .await
                .map(drop)
        }
        Operation::RevokeToken(token) => store
            .revoke(Scope::One(stored(token).await?.id), None, at)
            .await
            .map(drop),
        Operation::RevokeFamily(token) => store
            .revoke(Scope::Family(stored(token).await?.family), None, at)
            .await
            .map(drop),
        Operation::Enable(id, flag) => {
            edit(
                id,
                SubjectEdit {
                    enabled: Some(flag),
                    ..SubjectEdit::default()
                },
            )
            .await
        }
        Operation::SetAttribute(id, value) => {
            let handles = vec![Handle {
                kind: HandleKind::Attribute,
                name: "a".into(),
                value: value.to_string(),
            }];
            edit(
                id,
                SubjectEdit {
                    handles,
                    ..SubjectEdit::default()
                },
            )
            .await
        }
        Operation::DeleteSubject(id) => store.delete_subject(&id.to_string(), at).await,
        Operation::Wait => {
            *now += Duration::from_mins(1);
            Ok(())
        }
        Operation::Prune => store.prune(at).await.map(drop),
    }
}

/// All that a decision could learn.
async fn responses(store: &Store, now: Timestamp) -> Result<Vec<String>> {
    let mut responses = Vec::new();
    for id in (0..OWNERS).map(|owner| owner.to_string()) {
        let app = store.app(&id).await?;
        let holder = store.subject_by(HandleKind::Attribute, "a", &id).await?;
        responses.push(format!(
            "{:?} {:?} {holder:?}",
            app.map(|app| app.state()),
            store.subject(&id, false).await?
        ));
    }
    for token in 0..TOKENS {
        let live = store
            .token(hash(token), now)
            .await?
            .filter(|token| token.check_live(now).is_ok());
        responses.push(format!(
            "{:?}",
            live.map(|token| (token.id, token.expires_at))
        ));
    }
    Ok(responses)
}

proptest! {
    #![proptest_config(crate::util::testing::seeded(24))]

    #[test]
    fn the_cached_store_answers_as_the_plain_one(
        steps in prop::collection::vec((operation(), any::<bool>()), 20..50),
    ) {
        let folder = tempfile::tempdir()?;
        let text = "upstreams.a.servers = ['a']\nroutes = [{ path = '/', upstream = 'a' }]";
        let source = Source::new(&folder.path().join("gateway.toml"), text.into());
        let config = Config::from_source(source).unwrap();
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let cached = Store::open(&config, Role::Gateway).await.unwrap();
            let plain = Store::open(&config, Role::Command).await.unwrap();
            let mut now = Timestamp::UNIX_EPOCH;
            for (operation, from_elsewhere) in &steps {
                let writer = if *from_elsewhere { &plain } else { &cached };
                let applied = apply(writer, operation, &mut now).await;
                prop_assert!(!matches!(applied, Err(StoreError::Unavailable(_))), "{applied:?}");
                if *from_elsewhere {
                    cached.shared.cache.caught_up().await;
                }
                let expected = responses(&plain, now).await?;
                prop_assert_eq!(responses(&cached, now).await?, expected, "after {:?}", operation);
            }
            Ok(())
        })?;
    }
}

/// A released migration is never edited: a store that has run it would differ from one that runs it
/// later. A new one goes at the end of its list, and its digest here.
#[test]
fn released_migrations_are_unchanged() {
    let digests = |migrations: &[&str]| {
        migrations
            .iter()
            .map(|sql| encoding::hex(&Sha256::digest(sql)[..8]))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        digests(&db::sqlite::MIGRATIONS[..4]),
        [
            "f56529817a093ca2",
            "4cf0e0cdaa0db2ba",
            "a9d5c1f285268917",
            "da8256cf0480a4a2"
        ]
    );
    assert_eq!(
        digests(&db::postgres::MIGRATIONS[..2]),
        ["6acac0bc1aaebedb", "77ed589f6236d8a7"]
    );
}
