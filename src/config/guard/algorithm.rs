//! The algorithms that sign a JWT.

use schemars::JsonSchema;
use serde::Deserialize;

/// As a JWT's `alg` names it.
#[derive(
    Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema, strum::EnumString, strum::AsRefStr,
)]
pub enum Algorithm {
    HS256,
    HS384,
    HS512,
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    #[strum(to_string = "EdDSA", serialize = "Ed25519")]
    EdDSA,
}

impl Algorithm {
    pub fn is_hmac(self) -> bool {
        matches!(self, Self::HS256 | Self::HS384 | Self::HS512)
    }

    pub fn is_rsa(self) -> bool {
        matches!(
            self,
            Self::RS256 | Self::RS384 | Self::RS512 | Self::PS256 | Self::PS384 | Self::PS512
        )
    }
}
