use init_async::{BoxError, Builder, Component, Format, Selector, async_trait};
use sqlx::SqlitePool;
use tokio::sync::mpsc;

use crate::{Settings, mail::Mailer};

struct Spy(mpsc::UnboundedSender<i64>);

#[async_trait]
impl Mailer for Spy {
    async fn confirm(&self, order: i64) -> Result<(), BoxError> {
        Ok(self.0.send(order)?)
    }
}

fn app(folder: &tempfile::TempDir) -> Builder {
    crate::app(Settings {
        addr: "127.0.0.1:0".into(),
        db: folder.path().join("orders.db"),
    })
}

#[tokio::test]
async fn an_order_accepted_at_the_last_moment_is_still_mailed() -> Result<(), BoxError> {
    let (folder, (spy, mut mailed)) = (tempfile::tempdir()?, mpsc::unbounded_channel());
    let spy = Component::value(Spy(spy)).provides::<dyn Mailer>(|it| it);
    let registry = app(&folder)
        .replace(Selector::of::<dyn Mailer>(), spy)
        .build()?;
    registry.start().await?;

    let pool = registry.get::<SqlitePool>().await?;
    sqlx::query("INSERT INTO orders (id, item, quantity) VALUES (7, 'tea', 2)")
        .execute(&*pool)
        .await?;
    registry.shutdown().await?;
    assert_eq!((mailed.recv().await, mailed.recv().await), (Some(7), None));
    Ok(())
}

#[test]
fn the_graph_in_the_readme_is_this_services() -> Result<(), BoxError> {
    let graph = app(&tempfile::tempdir()?).build()?.export(Format::Dot);
    assert!(
        graph == include_str!("../../docs/orders.dot"),
        "save as docs/orders.dot, and render the SVG:\n{graph}"
    );
    Ok(())
}
