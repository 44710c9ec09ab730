//! The example `replicas`, on SQLite.

use nix::sys::signal::Signal::SIGTERM;

use crate::process::{Process, example};

#[tokio::test]
async fn g46_two_replicas_need_no_set_up_and_the_second_takes_over() {
    let folder = tempfile::tempdir().unwrap();
    let start = || Process::spawn(example("replicas").env_clear().current_dir(&folder));
    let mut first = start();
    first.wait_for("planned ").await;
    let mut second = start();
    second.wait_for("worked on job").await;
    first.signal(SIGTERM);
    assert_eq!(first.end().await.code, Some(0));
    let number = second.wait_for(" as holder ").await;
    assert!(number.parse::<i64>().unwrap() > 1);
    second.wait_for("planned ").await;
    second.signal(SIGTERM);
    assert_eq!(second.end().await.code, Some(0));
}
