//! The client's side, for `sign` and the demo.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::signed::Signed;
use super::stamp::Stamp;
use super::{pass, stamp};
use crate::config::{Signature, TcxType};
use crate::http::params::{Params, form_encode};
use crate::http::rejection::TcxFailure;
use crate::store::App;
use crate::util::encoding;
use crate::util::secret::{self, ExposeSecret};

pub struct SignedRequest {
    pub headers: Vec<(&'static str, String)>,
    /// The parameters to send, as a query or as a form. Under `time` they include `tcx_datetime`.
    pub query: String,
}

pub fn sign(
    app: &App,
    signature: Signature,
    (kind, token): (TcxType, Option<&str>),
    params: &[(String, String)],
    (now, zone): (Timestamp, &TimeZone),
) -> Result<SignedRequest, TcxFailure> {
    let encode = |(name, value): &(String, String)| {
        format!(
            "{}={}",
            form_encode(name.as_bytes()),
            form_encode(value.as_bytes())
        )
    };
    let mut pairs: Vec<String> = params.iter().map(encode).collect();
    if signature == Signature::Time && !params.iter().any(|(name, _)| name == stamp::NAME) {
        pairs.push(format!("{}={}", stamp::NAME, Stamp::write(now, zone)));
    }
    let query = pairs.join("&");
    let params = Params::parse(query.as_bytes(), None, usize::MAX)
        .expect("a query fails only by having too many parameters");
    let text = Signed::new(signature, &params, &[])?.text();
    // In lower case, the original accepts it too.
    let nonce = encoding::hex(secret::random_bytes::<8>());

    let mut headers = vec![
        ("X-TCX-TYPE", kind.name().to_ascii_uppercase()),
        ("X-TCX-APP-ID", app.id.to_string()),
        (
            "X-TCX-APP-PASS",
            pass::make(&text, app.keys.key.expose_secret(), &nonce),
        ),
    ];
    headers.extend(token.map(|token| ("X-TCX-TOKEN", STANDARD.encode(token))));
    Ok(SignedRequest { headers, query })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::pass::Pass;
    use super::*;

    fn signed(
        signature: Signature,
        params: &[(String, String)],
    ) -> Result<SignedRequest, TcxFailure> {
        let app = App::new(
            "app".into(),
            "App".into(),
            "key".into(),
            Timestamp::UNIX_EPOCH,
        );
        sign(
            &app,
            signature,
            (TcxType::Owtc, None),
            params,
            (Timestamp::UNIX_EPOCH, &TimeZone::UTC),
        )
    }

    fn verifies(signature: Signature, pass_of: &SignedRequest, query: &str) -> bool {
        let pass = Pass::parse(pass_of.headers[2].1.as_bytes()).unwrap();
        let params = Params::parse(query.as_bytes(), None, 99).unwrap();
        Signed::new(signature, &params, &[]).is_ok_and(|signed| signed.is_signed_by(&pass, b"key"))
    }

    fn params() -> impl Strategy<Value = Vec<(String, String)>> {
        // The number keeps names distinct after PHP has renamed them.
        let numbered = |pairs: Vec<(String, String)>| {
            pairs
                .into_iter()
                .enumerate()
                .map(|(n, (name, value))| (format!("{name}{n}"), value))
                .collect()
        };
        prop::collection::vec((r"[a-cA-C. _é\[]{0,3}", r"[ \n&=%+]{0,2}\PC{0,6}"), 1..8)
            .prop_map(numbered)
    }

    proptest! {
        #![proptest_config(crate::util::testing::seeded(500))]

        #[test]
        fn whatever_is_signed_verifies(params in params()) {
            for signature in [Signature::None, Signature::Time, Signature::Param] {
                let request = signed(signature, &params).unwrap();
                prop_assert!(verifies(signature, &request, &request.query));
            }
        }

        #[test]
        fn changing_a_signed_value_fails(
            params in params(),
            which: prop::sample::Index,
            added in "[!-%'-~]",
        ) {
            let mut changed = params.clone();
            which.get_mut(&mut changed).1 += &added;
            let request = signed(Signature::Param, &params).unwrap();
            let changed = signed(Signature::Param, &changed).unwrap();
            prop_assert!(!verifies(Signature::Param, &request, &changed.query));
        }
    }
}
