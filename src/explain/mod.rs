//! Tells an operator how one request would be decided. The verdict is the gateway's own, from a dry run.

mod captured;
mod curl;
mod mistakes;
mod shell;

use http::Method;

pub use self::captured::Captured;
use self::mistakes::Attempt;
use crate::auth::guard::{Guard, UnverifiedJwt};
use crate::auth::{Evidence, Judge, Policy, Request, tcx};
use crate::config::{Auth, Mode};
use crate::gateway::{EndpointKind, Head, Snapshot, Target};
use crate::rejection::{Refusal, Rejection};
use crate::routing::path;

#[derive(Default)]
pub struct Story {
    pub steps: Vec<(&'static str, String)>,
    /// The label of the rejection, if there is one.
    pub reason: Option<&'static str>,
}

impl Story {
    fn tell(&mut self, step: &'static str, text: impl Into<String>) {
        self.steps.push((step, text.into()));
    }
}

pub async fn explain(snapshot: &Snapshot, judge: Judge<'_>, mut request: Captured) -> Story {
    let (mut story, mut evidence, mut target) = (Story::default(), Evidence::default(), None);
    let shown_path = path::split_target(&request.target).map_or(&request.target[..], |(path, _)| path);
    story.tell("request", format!("{} {}{}", request.method, request.host().escape_ascii(), shown_path.escape_ascii()));
    let verdict = decide(snapshot, judge, &mut request, &mut story, &mut evidence, &mut target).await;

    let policy = target
        .and_then(|target| if let Target::Route(index) = target { Some(&snapshot.routes[index].policy) } else { None });
    let endpoint = target.and_then(|target| {
        if let Target::Endpoint(index) = target { Some(&snapshot.endpoints[index].kind) } else { None }
    });
    let mut mistakes = Vec::new();
    if let Some(app) = &evidence.app {
        story.tell("app", format!("{} ({}) is {}", app.id, app.name, app.state()));
        if !matches!(endpoint, Some(EndpointKind::Tcx(tcx::Endpoint::Reauthorize))) {
            let attempt = Attempt::read(judge, app, policy, &mut request).await;
            story.tell("signature", attempt.signature.to_string());
            story.tell("signed text", attempt.expected_text());
            if let Err(Rejection::Tcx(failure)) = &verdict {
                mistakes = attempt.mistakes(failure).await;
            }
        }
    }
    for guard in policy.into_iter().flat_map(Policy::guards) {
        story.tell("guard", describe_credential(judge, guard, &mut request).await);
    }

    match verdict {
        Ok(facts) => {
            story.tell("verdict", "admitted");
            facts.into_iter().for_each(|(step, text)| story.tell(step, text));
        }
        Err(rejection) => {
            let reply = snapshot.reply_to(&rejection, target, snapshot.config.tcx.dialect);
            story.tell("verdict", format!("rejected, {}: {rejection}", rejection.label()));
            match policy.filter(|policy| policy.route.mode == Mode::Shadow) {
                Some(_) => story.tell("client sees", "the upstream's answer, since the route is in shadow mode"),
                None => story
                    .tell("client sees", format!("{} {}", reply.status.as_u16(), String::from_utf8_lossy(&reply.body))),
            }
            mistakes.extend(mistakes::of_request(judge, &rejection, policy, &mut request).await);
            story.reason = Some(rejection.label());
        }
    }
    mistakes.into_iter().for_each(|mistake| story.tell("likely mistake", mistake));
    story
}

/// Returns the steps that follow an admission.
async fn decide(
    snapshot: &Snapshot,
    judge: Judge<'_>,
    request: &mut Captured,
    story: &mut Story,
    evidence: &mut Evidence,
    target: &mut Option<Target>,
) -> Result<Vec<(&'static str, String)>, Rejection> {
    let located = snapshot.locate(Head {
        method: &request.method,
        target: &request.target,
        host: request.host(),
        headers: request.headers(),
    })?;
    let name = snapshot.metrics(Some(*target.insert(located.target))).name();
    let index = match located.target {
        Target::Route(index) => index,
        Target::Endpoint(index) => {
            story.tell("route", format!("{name}, the gateway's own endpoint"));
            return match &snapshot.endpoints[index].kind {
                _ if request.method != Method::POST => Err(Refusal::MethodNotAllowed.into()),
                EndpointKind::Tcx(endpoint) => judge.serve_tcx(*endpoint, request, evidence).await.map(|_| Vec::new()),
                EndpointKind::Guard(guard, endpoint) => {
                    judge.serve_guard(guard, *endpoint, request).await.map(|_| Vec::new())
                }
            };
        }
    };
    let policy = &snapshot.routes[index].policy;
    story.tell(
        "route",
        format!("{name} admits {}, and leads to {}", admitted_by(&policy.route.auth), policy.route.upstream),
    );
    let identity = judge.decide(policy, request, evidence).await?;
    snapshot.settle(&located, judge, request).await?;

    let headers = identity.headers(&snapshot.app_id_header);
    let mut facts: Vec<_> = headers
        .map(|(name, value)| {
            ("upstream gets", format!("{}: {}", name.escape_ascii(), String::from_utf8_lossy(value.as_bytes())))
        })
        .collect();
    facts.extend(evidence.refreshed.is_some().then(|| ("client gets", "a new JWT in X-Refreshed-Token".into())));
    facts.push(("not judged", "replay and rate limits, which depend on earlier requests".into()));
    Ok(facts)
}

fn admitted_by(auth: &Auth) -> String {
    let alternatives = auth.requirements().iter().map(|requirement| {
        let types = requirement.app.map(|types| types.iter().map(|kind| kind.name()).collect::<Vec<_>>().join("/"));
        types.into_iter().chain(requirement.guard.clone()).collect::<Vec<_>>().join(" with ")
    });
    if *auth == Auth::Public { "anyone".into() } else { alternatives.collect::<Vec<_>>().join(" or ") }
}

async fn describe_credential(judge: Judge<'_>, guard: &Guard, request: &mut Captured) -> String {
    let found = match judge.read_source(&guard.config.source, request).await {
        Ok(credential) => match UnverifiedJwt::decode(&credential) {
            Some(UnverifiedJwt { header, claims }) => format!("a JWT with the header {header} and the claims {claims}"),
            None => format!("a credential of {} bytes", credential.len()),
        },
        Err(rejection) => format!("that {rejection}"),
    };
    format!("{} ({}) finds {found}", guard.name, guard.config.kind.name())
}
