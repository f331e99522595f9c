//! One public key, with the one algorithm that it verifies.

use aws_lc_rs::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use serde_json::Value;
use x509_parser::oid_registry::{
    OID_KEY_TYPE_EC_PUBLIC_KEY, OID_PKCS1_RSAENCRYPTION, OID_SIG_ED25519,
};
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};
use x509_parser::public_key::RSAPublicKey;

use crate::config::Algorithm;
use crate::net::tls::pem::{Kind, Section};
use crate::util::encoding::decode_either_base64;
use crate::util::short_rsa::ShortKey;

const RSA_BYTES: std::ops::RangeInclusive<usize> = 256..=1024;
/// Each curve's name in a JWK, its object identifier, its algorithm, and the bytes in a coordinate.
const CURVES: [(&str, &str, Algorithm, usize); 3] = [
    ("P-256", "1.2.840.10045.3.1.7", Algorithm::ES256, 32),
    ("P-384", "1.3.132.0.34", Algorithm::ES384, 48),
    ("P-521", "1.3.132.0.35", Algorithm::ES512, 66),
];

pub struct PublicKey {
    pub algorithm: Algorithm,
    material: Material,
}

enum Material {
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
    /// A point as SEC 1 or Ed25519 encodes it.
    Point(Vec<u8>),
}

impl PublicKey {
    /// `None` for a key of another kind or use. `rsa` is the algorithm of an RSA key that names
    /// none.
    pub fn from_jwk(jwk: &Value, rsa: Algorithm) -> Option<Self> {
        let may_verify = jwk["use"].as_str().is_none_or(|purpose| purpose == "sig")
            && jwk["key_ops"]
                .as_array()
                .is_none_or(|uses| uses.iter().any(|own| own == "verify"));
        let named: Option<Algorithm> = jwk["alg"].as_str().map(str::parse).transpose().ok()?;
        let rsa = named.filter(|named| named.is_rsa()).unwrap_or(rsa);
        let bytes = |value: &Value| decode_either_base64(value.as_str()?.as_bytes());
        let key = match (jwk["kty"].as_str(), jwk["crv"].as_str()) {
            _ if jwk["n"].is_null() && jwk["x"].is_null() => {
                Self::from_certificate(&bytes(&jwk["x5c"][0])?, rsa)?
            }
            (Some("RSA"), _) => Self::from_rsa(&bytes(&jwk["n"])?, &bytes(&jwk["e"])?, rsa)?,
            (Some("EC"), Some(curve)) => {
                let (_, _, algorithm, size) =
                    CURVES.into_iter().find(|(name, ..)| *name == curve)?;
                let point = [
                    vec![4],
                    padded(&bytes(&jwk["x"])?, size)?,
                    padded(&bytes(&jwk["y"])?, size)?,
                ]
                .concat();
                Self {
                    algorithm,
                    material: Material::Point(point),
                }
            }
            (Some("OKP"), Some("Ed25519")) => Self {
                algorithm: Algorithm::EdDSA,
                material: Material::Point(bytes(&jwk["x"])?),
            },
            _ => return None,
        };
        (may_verify && named.is_none_or(|named| named == key.algorithm)).then_some(key)
    }

    /// `None` for a section that has no usable public key.
    pub fn from_pem(Section { kind, der, .. }: &Section, rsa: Algorithm) -> Option<Self> {
        match kind {
            Kind::Certificate => Self::from_certificate(der, rsa),
            Kind::PublicKey => {
                Self::from_key_info(&SubjectPublicKeyInfo::from_der(der).ok()?.1, rsa)
            }
            Kind::RsaPublicKey => Self::from_pkcs1(der, rsa),
            _ => None,
        }
    }

    /// The certificate only carries the key: its dates and its issuer are not checked.
    fn from_certificate(der: &[u8], rsa: Algorithm) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        Self::from_key_info(certificate.public_key(), rsa)
    }

    fn from_key_info(info: &SubjectPublicKeyInfo<'_>, rsa: Algorithm) -> Option<Self> {
        let key = &info.subject_public_key.data;
        let kind = &info.algorithm.algorithm;
        let algorithm = if *kind == OID_PKCS1_RSAENCRYPTION {
            return Self::from_pkcs1(key, rsa);
        } else if *kind == OID_SIG_ED25519 {
            Algorithm::EdDSA
        } else if *kind == OID_KEY_TYPE_EC_PUBLIC_KEY {
            let curve = info
                .algorithm
                .parameters
                .as_ref()?
                .as_oid()
                .ok()?
                .to_id_string();
            let (_, _, algorithm, _) = CURVES.into_iter().find(|(_, id, ..)| *id == curve)?;
            algorithm
        } else {
            return None;
        };
        Some(Self {
            algorithm,
            material: Material::Point(key.to_vec()),
        })
    }

    fn from_pkcs1(der: &[u8], algorithm: Algorithm) -> Option<Self> {
        let (_, key) = RSAPublicKey::from_der(der).ok()?;
        Self::from_rsa(key.modulus, key.exponent, algorithm)
    }

    fn from_rsa(modulus: &[u8], exponent: &[u8], algorithm: Algorithm) -> Option<Self> {
        let key = RsaPublicKeyComponents {
            n: unpadded(modulus).to_vec(),
            e: unpadded(exponent).to_vec(),
        };
        RSA_BYTES.contains(&key.n.len()).then_some(Self {
            algorithm,
            material: Material::Rsa(key),
        })
    }

    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let point = match &self.material {
            Material::Rsa(key) => {
                let Some(parameters) = rsa_parameters(self.algorithm) else {
                    return false;
                };
                return match ShortKey::new(&key.n, &key.e) {
                    Some(short) => short.verifies(parameters, message, signature),
                    None => key.verify(parameters, message, signature).is_ok(),
                };
            }
            Material::Point(point) => point,
        };
        let algorithm: &dyn signature::VerificationAlgorithm = match self.algorithm {
            Algorithm::ES256 => &signature::ECDSA_P256_SHA256_FIXED,
            Algorithm::ES384 => &signature::ECDSA_P384_SHA384_FIXED,
            Algorithm::ES512 => &signature::ECDSA_P521_SHA512_FIXED,
            Algorithm::EdDSA => &signature::ED25519,
            _ => return false,
        };
        UnparsedPublicKey::new(algorithm, point)
            .verify(message, signature)
            .is_ok()
    }
}

fn rsa_parameters(algorithm: Algorithm) -> Option<&'static signature::RsaParameters> {
    Some(match algorithm {
        Algorithm::RS256 => &signature::RSA_PKCS1_2048_8192_SHA256,
        Algorithm::RS384 => &signature::RSA_PKCS1_2048_8192_SHA384,
        Algorithm::RS512 => &signature::RSA_PKCS1_2048_8192_SHA512,
        Algorithm::PS256 => &signature::RSA_PSS_2048_8192_SHA256,
        Algorithm::PS384 => &signature::RSA_PSS_2048_8192_SHA384,
        Algorithm::PS512 => &signature::RSA_PSS_2048_8192_SHA512,
        _ => return None,
    })
}

/// Java writes a zero byte before a number whose first bit is set.
fn unpadded(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&byte| byte == 0).count()..]
}

fn padded(number: &[u8], size: usize) -> Option<Vec<u8>> {
    let number = unpadded(number);
    Some([&vec![0; size.checked_sub(number.len())?], number].concat())
}
