//! Each thing that can be wrong with a certificate is named, on both sides.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use holdfast_nbd::{ClientTls, ServerTls};
use tokio_rustls::rustls::version::TLS13;

use crate::local;
use crate::log::until_logged;
use crate::raw::Raw;
use crate::tls_rig::{EARLY, EXPIRED, Pki, TlsRig, VALID};

async fn assert_refused(rig: &TlsRig, pki: &Pki, host: &str, told: &str, logged: &str) {
    let failure = rig.connect(pki, host).await.unwrap_err().to_string();
    assert!(failure.contains(told), "`{told}` is not in: {failure}");
    until_logged(logged).await;
    assert!(rig.memory.clients.borrow().is_empty());
}

#[tokio::test]
async fn a_wrong_name_another_authority_and_no_certificate() {
    local(async {
        let (rig, other) = (TlsRig::new().await, Pki::new());
        assert_refused(&rig, &rig.pki, "san", "not for the host name `san`", "another host name").await;
        let (its, ours) = ("its certificate is from another authority", "our certificate is from another authority");
        assert_refused(&rig, &other, "nas", its, ours).await;
        fs::copy(rig.pki.file("ca-cert.pem"), other.file("ca-cert.pem")).unwrap();
        assert_refused(&rig, &other, "nas", ours, its).await;
        for name in ["client-cert.pem", "client-key.pem"] {
            fs::remove_file(other.file(name)).unwrap();
        }
        assert_refused(&rig, &other, "nas", "there is no client-cert.pem", "showed no certificate").await;
    })
    .await;
}

#[tokio::test]
async fn a_server_that_is_out_of_date_is_renewed_without_a_restart() {
    local(async {
        let rig = TlsRig::new().await;
        for (years, words) in [(EXPIRED, "expired at 2001-01-01"), (EARLY, "is not yet valid, until 2999-01-01")] {
            rig.pki.issue("server", years);
            let (told, logged) = (format!("its certificate {words}"), format!("server-cert.pem {words}"));
            assert_refused(&rig, &rig.pki, "nas", &told, &logged).await;
        }
        rig.pki.issue("server", VALID);
        rig.connect(&rig.pki, "nas").await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_client_that_is_out_of_date() {
    local(async {
        let rig = TlsRig::new().await;
        for (years, words) in [(EXPIRED, "expired at 2001-01-01"), (EARLY, "is not yet valid, until 2999-01-01")] {
            rig.pki.issue("client", years);
            let failure = ClientTls::load(rig.pki.folder(), "nas").err().unwrap().to_string();
            assert!(failure.contains(&format!("client-cert.pem {words}")), "{failure}");
            assert_eq!(Raw(rig.pki.secure(rig.at_handshake().await, &TLS13).await.unwrap()).drain().await, 0);
            until_logged(&format!("its certificate {words}")).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_revocation_takes_effect_at_once_and_a_damaged_list_lets_nobody_in() {
    local(async {
        let rig = TlsRig::new().await;
        let tls = ClientTls::load(rig.pki.folder(), "nas").unwrap();
        rig.pki.revoke_client();
        assert_refused(&rig, &rig.pki, "nas", "our certificate is revoked", "revoked by ca-crl.pem").await;
        fs::write(rig.pki.file("ca-crl.pem"), "").unwrap();
        let failure = holdfast_nbd::Client::connect_tls(&rig.uri(), &tls).await.unwrap_err().to_string();
        assert!(failure.contains("cannot load its certificates"), "{failure}");
        until_logged("ca-crl.pem holds no revocation list").await;
    })
    .await;
}

#[test]
fn a_bad_file_is_named_and_never_quoted() {
    type Harm = fn(&Path) -> std::io::Result<()>;
    let harms: [(&str, Harm, &str); 7] = [
        ("ca-cert.pem", |path| fs::remove_file(path), "is missing"),
        ("SIDE-key.pem", |path| fs::remove_file(path), "is missing"),
        ("SIDE-cert.pem", |path| fs::remove_file(path).and(fs::create_dir(path)), "cannot be read"),
        ("SIDE-cert.pem", |path| fs::write(path, "SECRET"), "holds no certificate"),
        ("SIDE-key.pem", |path| fs::write(path, "-----BEGIN SECRET\n"), "holds no unencrypted private key"),
        (
            "SIDE-key.pem",
            |path| fs::set_permissions(path, Permissions::from_mode(0o640)),
            "is a private key that others",
        ),
        ("SIDE-key.pem", |path| fs::write(path, rcgen::KeyPair::generate().unwrap().serialize_pem()), "is not the key"),
    ];
    for side in ["server", "client"] {
        for (name, harm, words) in harms {
            let pki = Pki::new();
            let file = pki.file(&name.replace("SIDE", side));
            harm(&file).unwrap();
            let failure = match side {
                "server" => ServerTls::load(pki.folder()).err(),
                _ => ClientTls::load(pki.folder(), "nas").err(),
            };
            let failure = failure.unwrap().to_string();
            assert!(
                failure.starts_with(&format!("{} {words}", file.display())) && !failure.contains("SECRET"),
                "{failure}"
            );
        }
    }
}
