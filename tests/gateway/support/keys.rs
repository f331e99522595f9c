//! An identity provider's signing keys.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

use super::jwt::{assemble, url64};

/// An RSA key is slow to generate. This one was made for the tests, and protects nothing.
pub const RSA_PEM: &str = include_str!("../../fixtures/test-only-rsa.pem");

pub struct Key {
    algorithm: &'static str,
    pair: Pair,
}

enum Pair {
    Rsa(Box<RsaKeyPair>, &'static dyn signature::RsaEncoding),
    Ec(Box<EcdsaKeyPair>),
    Ed(Ed25519KeyPair),
}

impl Key {
    pub fn new(algorithm: &'static str) -> Self {
        let rsa = |padding| {
            let key = PrivatePkcs8KeyDer::from_pem_slice(RSA_PEM.as_bytes()).unwrap();
            Pair::Rsa(
                RsaKeyPair::from_pkcs8(key.secret_pkcs8_der())
                    .unwrap()
                    .into(),
                padding,
            )
        };
        let ec = |curve| Pair::Ec(EcdsaKeyPair::generate(curve).unwrap().into());
        let pair = match algorithm {
            "RS256" => rsa(&signature::RSA_PKCS1_SHA256),
            "RS384" => rsa(&signature::RSA_PKCS1_SHA384),
            "RS512" => rsa(&signature::RSA_PKCS1_SHA512),
            "PS256" => rsa(&signature::RSA_PSS_SHA256),
            "PS384" => rsa(&signature::RSA_PSS_SHA384),
            "PS512" => rsa(&signature::RSA_PSS_SHA512),
            "ES256" => ec(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            "ES384" => ec(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            "ES512" => ec(&signature::ECDSA_P521_SHA512_FIXED_SIGNING),
            _ => Pair::Ed(Ed25519KeyPair::from_seed_unchecked(&[1; 32]).unwrap()),
        };
        Self { algorithm, pair }
    }

    pub fn rsa() -> Self {
        Self::new("RS256")
    }

    pub fn ec() -> Self {
        Self::new("ES256")
    }

    /// Without `alg`.
    pub fn jwk(&self, kid: &str) -> Value {
        let ec = |point: &[u8], bits: &str| {
            let (x, y) = point[1..].split_at(point.len() / 2);
            json!({ "kty": "EC", "crv": format!("P-{bits}"), "x": url64(x), "y": url64(y) })
        };
        let mut jwk = match &self.pair {
            Pair::Rsa(key, _) => {
                let public = signature::RsaPublicKeyComponents::<Vec<u8>>::from(key.public_key());
                json!({ "kty": "RSA", "use": "sig", "n": url64(public.n), "e": url64(public.e) })
            }
            Pair::Ec(key) if self.algorithm == "ES512" => ec(key.public_key().as_ref(), "521"),
            Pair::Ec(key) => ec(key.public_key().as_ref(), &self.algorithm[2..]),
            Pair::Ed(key) => {
                json!({ "kty": "OKP", "crv": "Ed25519", "x": url64(key.public_key()) })
            }
        };
        jwk["kid"] = json!(kid);
        jwk
    }

    pub fn sign(&self, kid: &str, claims: &Value) -> String {
        self.sign_as(json!("at+jwt"), kid, claims)
    }

    pub fn sign_as(&self, typ: Value, kid: &str, claims: &Value) -> String {
        let header = json!({ "kid": kid, "typ": typ, "alg": self.algorithm });
        assemble(&header, claims, |signed| self.signature_of(signed))
    }

    pub fn signature_of(&self, signed: &[u8]) -> Vec<u8> {
        match &self.pair {
            Pair::Rsa(key, padding) => {
                let mut signature = vec![0; 256];
                key.sign(*padding, &SystemRandom::new(), signed, &mut signature)
                    .unwrap();
                signature
            }
            Pair::Ec(key) => key
                .sign(&SystemRandom::new(), signed)
                .unwrap()
                .as_ref()
                .into(),
            Pair::Ed(key) => key.sign(signed).as_ref().into(),
        }
    }
}
