//! Which of rustls's cipher suites comes first. Every byte of a shard goes through it at both ends.
//!
//! With both of its providers compiled in, rustls has no default. So every configuration must name its provider.

use rustls::crypto::{CryptoProvider, aws_lc_rs, ring};

/// Prefers AES-128, which has ten rounds where AES-256 has fourteen. Keys are always exchanged by aws-lc, since ring
/// has no post-quantum exchange.
pub(super) fn provider() -> CryptoProvider {
    let preferred = match ring_is_faster() {
        true => ring::cipher_suite::TLS13_AES_128_GCM_SHA256,
        false => aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256,
    };
    let mut provider = aws_lc_rs::default_provider();
    provider.cipher_suites.retain(|it| it.suite() != preferred.suite());
    provider.cipher_suites.insert(0, preferred);
    provider
}

/// aws-lc uses the vector AES instructions only beside AVX-512, which Zen 3 and Intel's efficiency cores lack.
fn ring_is_faster() -> bool {
    cfg_select! {
        target_arch = "x86_64" => {
            is_x86_feature_detected!("vaes")
                && is_x86_feature_detected!("vpclmulqdq")
                && !is_x86_feature_detected!("avx512f")
        }
        _ => false,
    }
}
