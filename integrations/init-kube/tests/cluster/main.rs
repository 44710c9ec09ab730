//! The store of leases, and the manual's manifests, on a real Kubernetes API server.

#[path = "../../../../tests/features/leases/contract.rs"]
mod contract;
#[path = "../../../../tests/features/leases/election.rs"]
mod election;
mod server;

use std::{sync::Arc, time::Duration};

use init_async::{Acquisition, BoxError, Builder, Leases, Registry};
use kube::Client;
use server::ApiServer;

type Test = Result<(), BoxError>;

const TERM: Duration = Duration::from_secs(15);

fn with_store(client: &Client, term: Duration) -> Builder {
    Registry::builder()
        .value(client.clone())
        .register(init_kube::leases("shop", term))
}

async fn store(client: &Client, term: Duration) -> Arc<dyn Leases> {
    let registry = with_store(client, term).build().unwrap();
    let store = registry.get::<dyn Leases>().await.unwrap();
    registry.shutdown().await.unwrap();
    store
}

/// The block of YAML in a page of the manual that has `marker`.
fn manifest(page: &str, marker: &str) -> String {
    let path = format!("{}/../../docs/{page}", env!("CARGO_MANIFEST_DIR"));
    let page = std::fs::read_to_string(path).unwrap();
    let mut blocks = page.split("```").filter_map(|it| it.strip_prefix("yaml\n"));
    blocks.find(|it| it.contains(marker)).unwrap().into()
}

/// One test, since the server takes seconds to start.
#[tokio::test]
async fn g47_kubernetes_keeps_the_contract_with_the_role_of_the_manual() -> Test {
    let server = ApiServer::start().await?;
    the_pod_of_the_manual_is_valid(&server).await?;
    let app = server.client("app")?;
    the_role_of_the_manual_is_needed_and_enough(&server, &app).await?;
    leases_as_they_were_first_stored_are_read(&server, &app).await?;
    let open = async |term| {
        [
            store(&app, term).await,
            store(&app, term).await,
            store(&app, term).await,
        ]
    };
    contract::check(open).await?;
    election::check(|term| with_store(&app, term)).await
}

async fn the_pod_of_the_manual_is_valid(server: &ApiServer) -> Test {
    // In a cluster, a controller makes this.
    let account = "{ apiVersion: v1, kind: ServiceAccount, metadata: { name: default } }";
    server
        .create("api/v1", "serviceaccounts", &format!("---\n{account}"))
        .await?;
    let spec = manifest("deployment.md", "startupProbe");
    let pod = format!("apiVersion: v1\nkind: Pod\nmetadata:\n  name: app\n{spec}");
    let misspelt = pod.replace("startupProbe", "startProbe");
    let refused = server
        .create("api/v1", "pods", &misspelt)
        .await
        .unwrap_err();
    assert!(refused.to_string().contains("startProbe"), "{refused}");
    server.create("api/v1", "pods", &pod).await
}

async fn the_role_of_the_manual_is_needed_and_enough(server: &ApiServer, app: &Client) -> Test {
    let store = store(app, TERM).await;
    let refused = store.acquire("first", "a").await.unwrap_err();
    assert!(refused.to_string().contains("forbidden"), "{refused}");
    let both = manifest("integrations.md", "kind: Role");
    let (role, binding) = both.split_once("---\n").unwrap();
    let rbac = "apis/rbac.authorization.k8s.io/v1";
    server.create(rbac, "roles", role).await?;
    server.create(rbac, "rolebindings", binding).await?;
    // The server learns of them a moment later.
    let is_allowed = async {
        while store.acquire("first", "a").await.is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    Ok(tokio::time::timeout(Duration::from_secs(60), is_allowed).await?)
}

async fn leases_as_they_were_first_stored_are_read(server: &ApiServer, app: &Client) -> Test {
    let released = "
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata:
  name: shop.app-sweep.b663de561803c230
  annotations: { init-async/note: '0=1700000000.250000000' }
spec: { leaseDurationSeconds: 15, leaseTransitions: 41 }";
    // By its holder's clock it expired long ago, but that clock may be wrong.
    let held = "
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata: { name: shop.held }
spec: { holderIdentity: web-2/7/ff00, leaseDurationSeconds: 15, leaseTransitions: 3, renewTime: '2023-11-14T22:13:20.000000Z' }";
    for lease in [released, held] {
        server
            .create("apis/coordination.k8s.io/v1", "leases", lease)
            .await?;
    }
    let store = store(app, TERM).await;
    let answer = store.acquire("app::Sweep", "new").await?;
    assert!(
        matches!(answer, Acquisition::Granted { number: 42, note, .. } if note == "0=1700000000.250000000")
    );
    let holder = "web-2/7/ff00".into();
    assert_eq!(
        store.acquire("held", "new").await?,
        Acquisition::Refused { holder }
    );
    Ok(())
}

#[test]
fn a_service_name_that_kubernetes_would_refuse_fails_the_build() {
    for service in ["", "Shop", "shop.eu", "shop-", &"s".repeat(64)] {
        let builder = Registry::builder().register(init_kube::leases(service, TERM));
        let text = builder.build().unwrap_err().to_string();
        assert!(text.contains("cannot begin the name"), "{text}");
    }
}
