//! Which code encrypts TLS records. Every byte of a shard goes through it at both ends.

use std::sync::LazyLock;

use ring::aead::{self, AES_128_GCM, Aad, LessSafeKey, UnboundKey};
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter, MessageEncrypter, Nonce,
    OutboundOpaqueMessage, OutboundPlainMessage, PrefixedPayload, Tls13AeadAlgorithm, UnsupportedOperationError,
    make_tls13_aad,
};
use rustls::crypto::{CipherSuiteCommon, CryptoProvider, aws_lc_rs};
use rustls::{ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion, SupportedCipherSuite, Tls13CipherSuite};

/// AES-128 has ten rounds where AES-256 has fourteen.
static PREFERRED: &SupportedCipherSuite = &aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;

/// The same suite on the wire. rustls's own `ring` feature is not used: beside `aws_lc_rs` it leaves no default
/// provider, and a program that uses the client library and relies on one would panic.
static PREFERRED_ON_RING: LazyLock<Option<Tls13CipherSuite>> = LazyLock::new(|| {
    PREFERRED.tls13().map(|suite| Tls13CipherSuite {
        common: CipherSuiteCommon { ..suite.common },
        hkdf_provider: suite.hkdf_provider,
        aead_alg: &RingAesGcm,
        quic: None,
    })
});

pub(super) fn provider() -> CryptoProvider {
    provider_with(ring_is_faster())
}

fn provider_with(use_ring: bool) -> CryptoProvider {
    let on_ring = PREFERRED_ON_RING.as_ref().filter(|_| use_ring);
    let mut provider = aws_lc_rs::default_provider();
    provider.cipher_suites.retain(|it| it.suite() != PREFERRED.suite());
    provider.cipher_suites.insert(0, on_ring.map_or(*PREFERRED, SupportedCipherSuite::Tls13));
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

struct RingAesGcm;

impl Tls13AeadAlgorithm for RingAesGcm {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        Box::new(Direction::new(&key, iv))
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        Box::new(Direction::new(&key, iv))
    }

    fn key_len(&self) -> usize {
        AES_128_GCM.key_len()
    }

    fn extract_keys(&self, _: AeadKey, _: Iv) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

/// Protects the records that go one way, as in RFC 8446, section 5.2.
struct Direction {
    /// Missing only if rustls gave a key of another length than was asked for.
    key: Option<LessSafeKey>,
    iv: Iv,
}

impl Direction {
    fn new(key: &AeadKey, iv: Iv) -> Self {
        Self { key: UnboundKey::new(&AES_128_GCM, key.as_ref()).map(LessSafeKey::new).ok(), iv }
    }

    /// rustls numbers the records, and changes the key before a number could repeat.
    fn nonce(&self, record_number: u64) -> aead::Nonce {
        aead::Nonce::assume_unique_for_key(Nonce::new(&self.iv, record_number).0)
    }
}

impl MessageEncrypter for Direction {
    fn encrypt(&mut self, plain: OutboundPlainMessage<'_>, number: u64) -> Result<OutboundOpaqueMessage, Error> {
        let key = self.key.as_ref().ok_or(Error::EncryptError)?;
        let length = self.encrypted_payload_len(plain.payload.len());
        let mut record = PrefixedPayload::with_capacity(length);
        record.extend_from_chunks(&plain.payload);
        record.extend_from_slice(&[plain.typ.into()]);
        let sealed =
            key.seal_in_place_separate_tag(self.nonce(number), Aad::from(make_tls13_aad(length)), record.as_mut());
        record.extend_from_slice(sealed.map_err(|_| Error::EncryptError)?.as_ref());
        Ok(OutboundOpaqueMessage::new(ContentType::ApplicationData, ProtocolVersion::TLSv1_2, record))
    }

    fn encrypted_payload_len(&self, plain_length: usize) -> usize {
        plain_length + size_of::<u8>() + AES_128_GCM.tag_len()
    }
}

impl MessageDecrypter for Direction {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        number: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let key = self.key.as_ref().ok_or(Error::DecryptError)?;
        let header = Aad::from(make_tls13_aad(record.payload.len()));
        let opened = key.open_in_place(self.nonce(number), header, &mut record.payload).map(|plain| plain.len());
        record.payload.truncate(opened.map_err(|_| Error::DecryptError)?);
        record.into_tls13_unpadded_message()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::sync::Arc;

    use rustls::pki_types::PrivateKeyDer;
    use rustls::{ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection};

    use super::*;

    const RECORD_BYTES: usize = 16 << 10;

    /// A client that uses ring and a server that uses aws-lc, after their handshake.
    fn connected() -> [Connection; 2] {
        let issued = rcgen::generate_simple_self_signed(["server".to_owned()]).unwrap();
        let key = PrivateKeyDer::try_from(issued.signing_key.serialize_der()).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(issued.cert.der().clone()).unwrap();
        let client = ClientConfig::builder_with_provider(provider_with(true).into());
        let client = client.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let server = ServerConfig::builder_with_provider(provider_with(false).into());
        let server = server.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let server = server.with_single_cert(vec![issued.cert.der().clone()], key).unwrap();
        let client = ClientConnection::new(Arc::new(client.with_no_client_auth()), "server".try_into().unwrap());
        let [mut client, mut server] = [client.unwrap().into(), ServerConnection::new(server.into()).unwrap().into()];
        for _ in 0..2 {
            receive(&mut server, &send(&mut client, b"")).unwrap();
            receive(&mut client, &send(&mut server, b"")).unwrap();
        }
        let suite = |end: &Connection| end.negotiated_cipher_suite().unwrap().tls13().unwrap();
        assert!(std::ptr::eq(suite(&client), PREFERRED_ON_RING.as_ref().unwrap()));
        assert!(std::ptr::eq(suite(&server), PREFERRED.tls13().unwrap()));
        [client, server]
    }

    fn send(end: &mut Connection, plain: &[u8]) -> Vec<u8> {
        end.writer().write_all(plain).unwrap();
        let mut wire = Vec::new();
        while end.wants_write() {
            end.write_tls(&mut wire).unwrap();
        }
        wire
    }

    fn receive(end: &mut Connection, mut wire: &[u8]) -> Result<Vec<u8>, Error> {
        let mut plain = Vec::new();
        while !wire.is_empty() {
            end.read_tls(&mut wire).unwrap();
            let ready = end.process_new_packets()?.plaintext_bytes_to_read();
            end.reader().take(ready as u64).read_to_end(&mut plain).unwrap();
        }
        Ok(plain)
    }

    #[test]
    fn each_library_reads_what_the_other_wrote_across_changes_of_key() {
        let [mut ring, mut aws_lc] = connected();
        for length in (0..600).chain([RECORD_BYTES - 1, RECORD_BYTES, RECORD_BYTES + 1, 3 * RECORD_BYTES]) {
            let plain: Vec<u8> = (0..length).map(|nth| (nth * 7 + length) as u8).collect();
            assert_eq!(receive(&mut aws_lc, &send(&mut ring, &plain)).unwrap(), plain);
            assert_eq!(receive(&mut ring, &send(&mut aws_lc, &plain)).unwrap(), plain);
            if length % 400 == 399 {
                ring.refresh_traffic_keys().unwrap();
            }
        }
    }

    #[test]
    fn a_changed_shortened_or_repeated_record_is_refused() {
        const HEADER_BYTES: usize = 5;
        let refusal = |spoil: &dyn Fn(&mut Vec<u8>)| {
            let [mut ring, mut aws_lc] = connected();
            let mut wire = send(&mut aws_lc, b"shard");
            spoil(&mut wire);
            assert_eq!(receive(&mut ring, &wire), Err(Error::DecryptError));
        };
        for nth in 0..b"shard".len() + 1 + AES_128_GCM.tag_len() {
            refusal(&|wire| wire[HEADER_BYTES + nth] ^= 1);
            refusal(&|wire| {
                wire[HEADER_BYTES - 1] = nth as u8;
                wire.truncate(HEADER_BYTES + nth);
            });
        }
        refusal(&|wire| wire.extend_from_within(..));
    }
}
