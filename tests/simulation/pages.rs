//! The report and the replay, in a real browser.

use super::sweeps::folder_with;
use super::*;

/// The page after its scripts have run. It may throw no error and load nothing.
fn in_chromium(folder: &Path, page: &str) -> Option<String> {
    let (name, fragment) = page.split_once('#').unwrap_or((page, ""));
    let text = read(folder, name);
    assert!(!text.contains("src=") && !text.contains("<link") && !text.contains("href=\"http"));
    let watch = "<head><script>onerror = (error) => document.documentElement.dataset.failed = error</script>";
    std::fs::write(folder.join("watched.html"), text.replacen("<head>", watch, 1)).unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args(["--headless", "--no-sandbox", "--disable-gpu", "--dump-dom"]);
    chromium.args(["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]);
    chromium.arg(format!("--user-data-dir={}/profile", folder.display()));
    let page = tool(chromium.arg(format!("file://{}/watched.html#{fragment}", folder.display())))?;
    assert!(!page.contains("data-failed="), "{}", &page[..300]);
    Some(page)
}

#[test]
fn the_report_shows_its_figures_and_keeps_text_as_text() {
    let hostile = "=1+1</svg><script>throw 1</script>";
    let study = include_str!("stored/study.toml")
        .replace("A small study", hostile)
        .replace("runs = 3", &format!("runs = 3\nname = \"{hostile}\""));
    let folder = folder_with(&study);
    manetd(folder.path(), "sweep study.toml --out out");
    assert!(read(folder.path(), "out/results.csv").contains(&format!("study,'{hostile},")));
    assert_eq!(std::fs::read_dir(folder.path().join("out/figures")).unwrap().count(), 3);

    let Some(page) = in_chromium(folder.path(), "out/report.html") else { return };
    assert!(page.contains("<h1>=1+1&lt;/svg&gt;&lt;script&gt;"));
    assert_eq!([page.matches("<figure id=").count(), page.matches("href=\"blob:").count()], [3; 2]);
    assert!(page.contains("✓ holds") && page.contains("✗ does not hold"));
}

#[test]
fn the_replay_ends_with_the_runs_own_totals() {
    let folder = tempfile::tempdir().unwrap();
    let results = sim(folder.path(), "--nodes 15 --speed 20 --duration 20 --replay run.html");
    let Some(page) = in_chromium(folder.path(), "run.html#20") else { return };
    let totals = format!("20.0 s: {} of {} packets", results["delivered"], results["sent"]);
    assert!(page.contains(&totals), "{totals}");
    assert_eq!(page.matches(" → ").count(), 10 + 1, "one choice for each flow, and the script");
}
