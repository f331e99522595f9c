//! Hex, and base64 as clients and providers really write it.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

/// In lower case. Like [`decode_hex`], it does not branch on the bytes, which may be a secret.
pub fn hex(bytes: impl AsRef<[u8]>) -> String {
    base16ct::lower::encode_string(bytes.as_ref())
}

/// In either case.
pub fn decode_hex(digits: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    base16ct::mixed::decode_vec(digits).ok()
}

/// Clients leave out the padding, and Android's breaks lines.
pub fn decode_base64(encoded: &[u8]) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new()
            .with_decode_padding_mode(DecodePaddingMode::Indifferent)
            .with_decode_allow_trailing_bits(true),
    );
    LENIENT.decode(encoded).ok().or_else(|| {
        let packed: Vec<u8> = encoded
            .iter()
            .copied()
            .filter(|byte| !byte.is_ascii_whitespace())
            .collect();
        LENIENT.decode(packed).ok()
    })
}

/// In the standard alphabet or in that for URLs.
pub fn decode_either_base64(encoded: &[u8]) -> Option<Vec<u8>> {
    let standard = encoded.iter().map(|&byte| match byte {
        b'-' => b'+',
        b'_' => b'/',
        other => other,
    });
    decode_base64(&standard.collect::<Vec<u8>>())
}
