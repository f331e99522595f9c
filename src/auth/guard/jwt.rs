//! The shared secrets of a `jwt` guard. The algorithm is the configuration's, never the token's.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use serde_json::Value;

use super::claims;
use crate::auth::tcx::pass::decode_base64;
use crate::config::{self, Hmac, SecretEncoding, Source, check_strength};
use crate::rejection::GuardFailure;
use crate::secret::{self, ExposeSecret, Secret};

pub struct Secrets {
    algorithm: Algorithm,
    /// The first secret signs, and any verifies.
    signing: EncodingKey,
    verifying: Vec<DecodingKey>,
    /// Differs from that of any other secrets.
    pub fingerprint: i64,
}

impl Secrets {
    pub fn new(name: &str, config: &config::Guard, source: &Source) -> anyhow::Result<Self> {
        let key = format!("guards.{name}.secret");
        let mut secrets = Vec::new();
        for secret in &config.secret.0 {
            let secret = secret.resolve(source, &key)?;
            let text = secret.expose_secret();
            let bytes = match config.secret_encoding {
                SecretEncoding::Text => text.as_bytes().to_vec(),
                SecretEncoding::Base64 => {
                    decode_base64(text.trim_start_matches("base64:").replace('-', "+").replace('_', "/").as_bytes())
                        .ok_or_else(|| source.problem(&key, "expected base64, as secret_encoding says"))?
                }
            };
            check_strength(&bytes, source, &key)?;
            secrets.push(bytes);
        }
        let algorithm = match config.algorithm {
            Hmac::HS256 => Algorithm::HS256,
            Hmac::HS384 => Algorithm::HS384,
            Hmac::HS512 => Algorithm::HS512,
        };
        let signing = EncodingKey::from_secret(secrets.first().map_or(&[], Vec::as_slice))?;
        let verifying = secrets.iter().map(|secret| DecodingKey::from_secret(secret)).collect::<Result<_, _>>()?;
        let fingerprint = secret::fingerprint(secrets.iter().map(hex::encode).collect::<Vec<_>>().join(" ").as_bytes());
        Ok(Self { algorithm, signing, verifying, fingerprint })
    }

    pub fn verify(&self, token: &[u8]) -> Result<Value, GuardFailure> {
        let mut verdicts = self.verifying.iter().map(|key| claims::verify(token, key, self.algorithm));
        verdicts.find(|verdict| *verdict != Err(GuardFailure::JwtSignature)).unwrap_or(Err(GuardFailure::JwtSignature))
    }

    pub fn sign(&self, claims: &Value) -> Secret {
        jsonwebtoken::encode(&Header::new(self.algorithm), claims, &self.signing).expect("HMAC signs any JSON").into()
    }
}
