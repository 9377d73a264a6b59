//! Settings and TLS files that cannot work say why.

use crate::{client::Identity, harness::SECOND};
use sovereign_envelope::{Config, Rate, Tls};
use std::time::Duration;

#[test]
fn a_bad_setting_is_named() {
    let builder = Config::builder;
    assert!(builder().build().is_ok() && builder().max_envelope_bytes(16 << 20).build().is_ok());
    for (config, field) in [
        (builder().rate(Rate::per_second(0, 1)), "rate"),
        (builder().rate(Rate::per_second(1, 0)), "rate"),
        (builder().rate(Rate::per_minute(1, u32::MAX)), "rate"),
        (builder().rate_for(20, Rate::per_second(0, 1)), "rate_for"),
        (builder().max_envelope_bytes(127), "max_envelope_bytes"),
        (builder().max_envelope_bytes(usize::MAX), "max_envelope_bytes"),
        (builder().max_queued_bytes(65_536), "max_queued_bytes"),
        (builder().max_connections_per_address(Some(0)), "max_connections_per_address"),
        (builder().pace(Duration::ZERO), "pace"),
        (builder().memory_budget(512), "memory_budget"),
        (builder().idle_timeout(Duration::ZERO), "idle_timeout"),
        (builder().handler_timeout(Duration::MAX), "handler_timeout"),
        (builder().sanction_lifetime(SECOND), "ban_duration"),
        (builder().extra_type(20), "extra_type"),
        (builder().extra_type(-1), "extra_type"),
        (builder().trusted_proxy("10.0.0.0/33"), "trusted_proxy"),
        (builder().allowed_origin("https://chat.example/"), "allowed_origin"),
    ] {
        let error = config.build().unwrap_err();
        assert_eq!((error.field(), error.to_string().starts_with(field)), (field, true), "{error}");
    }
}

fn load(certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Tls, String> {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["cert.pem", "key.pem"].map(|name| folder.path().join(name));
    std::fs::write(&paths[0], certificate).unwrap();
    std::fs::write(&paths[1], key).unwrap();
    Tls::from_pem_files(&paths[0], &paths[1]).map_err(|error| error.to_string())
}

#[test]
fn pem_files_load_however_an_editor_saved_them() {
    let identity = Identity::generate();
    let savers: [fn(&str) -> Vec<u8>; 4] = [
        |pem| format!("\u{feff}{}", pem.replace('\n', "\r\n")).into(),
        |pem| format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |pem| format!("A note\n  {}", pem.replace('\n', " \n  ")).into(),
        |pem| pem.trim_end().into(),
    ];
    for save in savers {
        load(save(&identity.certificate_pem), save(&identity.key_pem)).unwrap();
    }
}

#[test]
fn a_bad_pem_file_is_named() {
    let (ours, other) = (Identity::generate(), Identity::generate());
    assert!(load("", &ours.key_pem).unwrap_err().contains("cert.pem: holds no"));
    assert!(
        load(&ours.certificate_pem, &ours.certificate_pem)
            .unwrap_err()
            .contains("key.pem: holds no")
    );
    assert!(
        load(&ours.certificate_pem, &other.key_pem).unwrap_err().contains("cannot be used with")
    );
}

#[test]
fn an_expired_certificate_loads_with_a_warning() {
    let (log, _capturing) = crate::harness::Log::capture();
    let current = Identity::generate();
    load(&current.certificate_pem, &current.key_pem).unwrap();
    assert_eq!(log.text(), "");

    let (key, mut params) =
        (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::default());
    params.not_after = rcgen::date_time_ymd(2020, 2, 3);
    // As `openssl req -x509` makes it.
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    load(params.self_signed(&key).unwrap().pem(), key.serialize_pem()).unwrap();
    assert!(log.text().contains("WARN") && log.text().contains("expired on Mon, 03 Feb 2020"));
}

#[test]
fn the_limits_in_force_can_be_read() {
    let relay =
        crate::harness::Relay::new(Config::builder().max_envelope_bytes(1 << 20).pace(SECOND));
    let config = relay.hub().current_config();
    assert_eq!(
        (config.max_queued_bytes(), config.pace(), config.user_rate()),
        (16 << 20, Some(SECOND), None)
    );
    assert_eq!((config.rate().burst(), config.idle_timeout()), (10, 90 * SECOND));
}

#[test]
fn a_rate_for_a_type_that_is_never_accepted_gets_a_warning() {
    let (log, _capturing) = crate::harness::Log::capture();
    let rate = Rate::per_second(1, 1);
    crate::harness::Relay::new(
        Config::builder().extra_type(100).rate_for(100, rate).rate_for(60, rate).rate_for(21, rate),
    );
    assert!(log.text().lines().count() == 1 && log.text().contains("type_number=21"));
}
