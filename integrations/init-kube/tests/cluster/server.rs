//! A Kubernetes API server of the test's own, on loopback. `etcd` and `kube-apiserver` must be on the path.

use std::{fs, net::TcpListener, time::Duration};

use init_async::BoxError;
use kube::{Client, Config, api::PostParams, core::Request};
use tempfile::TempDir;
use tokio::process::{Child, Command};

/// Each has its token first. `app` is the service account of the manual's `RoleBinding`.
const USERS: &str = "admin,admin,1,system:masters\n\
                     app,system:serviceaccount:default:app,2,system:serviceaccounts\n";

pub(crate) struct ApiServer {
    port: u16,
    certificate: Vec<u8>,
    processes: [Child; 2],
    folder: TempDir,
}

impl ApiServer {
    pub(crate) async fn start() -> Result<Self, BoxError> {
        let folder = tempfile::tempdir()?;
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()])?;
        fs::write(folder.path().join("certificate"), identity.cert.pem())?;
        fs::write(
            folder.path().join("key"),
            identity.signing_key.serialize_pem(),
        )?;
        fs::write(folder.path().join("users"), USERS)?;
        let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [port, clients, peers] = listeners.map(|it| it.local_addr().unwrap().port());
        let spawn = |program: &str, arguments: String| {
            Command::new(program)
                .args(arguments.split(' '))
                .current_dir(&folder)
                .stderr(fs::File::create(
                    folder.path().join(format!("{program}.log")),
                )?)
                .kill_on_drop(true)
                .spawn()
        };
        let clients = format!("http://127.0.0.1:{clients}");
        let peers = format!("http://127.0.0.1:{peers}");
        let etcd = format!(
            "--data-dir=data --unsafe-no-fsync --listen-client-urls={clients} --advertise-client-urls={clients} \
             --listen-peer-urls={peers} --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"
        );
        let api = format!(
            "--etcd-servers={clients} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port} \
             --endpoint-reconciler-type=none --tls-cert-file=certificate --tls-private-key-file=key --cert-dir=. \
             --token-auth-file=users --authorization-mode=RBAC --service-account-issuer=test \
             --service-account-key-file=certificate --service-account-signing-key-file=key"
        );
        let mut server = Self {
            port,
            certificate: identity.cert.der().to_vec(),
            processes: [spawn("etcd", etcd)?, spawn("kube-apiserver", api)?],
            folder,
        };
        tokio::time::timeout(Duration::from_secs(120), server.ready()).await??;
        Ok(server)
    }

    async fn ready(&mut self) -> Result<(), BoxError> {
        let admin = self.client("admin")?;
        for path in ["/readyz", "/api/v1/namespaces/default"] {
            loop {
                let mut request = Request::new("").get("any", &Default::default())?;
                *request.uri_mut() = path.parse()?;
                if admin.request_text(request).await.is_ok() {
                    break;
                }
                for (process, log) in self
                    .processes
                    .iter_mut()
                    .zip(["etcd.log", "kube-apiserver.log"])
                {
                    if process.try_wait()?.is_some() {
                        return Err(fs::read_to_string(self.folder.path().join(log))?.into());
                    }
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        Ok(())
    }

    /// It knows of this server only, and reads no kubeconfig.
    pub(crate) fn client(&self, token: &str) -> Result<Client, BoxError> {
        let mut config = Config::new(format!("https://127.0.0.1:{}", self.port).parse()?);
        config.root_cert = Some(vec![self.certificate.clone()]);
        config.auth_info.token = Some(token.to_owned().into());
        Ok(Client::try_from(config)?)
    }

    /// Creates an object in the default namespace. An unknown or repeated field is an error.
    pub(crate) async fn create(&self, api: &str, plural: &str, yaml: &str) -> Result<(), BoxError> {
        let path = format!("/{api}/namespaces/default/{plural}");
        let mut request = Request::new(&path).create(&PostParams::default(), yaml.into())?;
        *request.uri_mut() = format!("{path}?fieldValidation=Strict").parse()?;
        request
            .headers_mut()
            .insert("content-type", "application/yaml".parse()?);
        self.client("admin")?.request_text(request).await?;
        Ok(())
    }
}
