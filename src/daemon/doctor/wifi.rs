//! Checks of a Wi-Fi interface.

use super::{Outcome, Verdict};
use crate::daemon::config::join::{JoinOptions, WifiMode};
use crate::daemon::join::obstacles;
use crate::linux::nl80211::{MeshConfig, Mode, Radio};
use crate::node::host::Interface;

/// Each outcome with the name of its check.
pub(super) fn examine(link: &Interface) -> Vec<(&'static str, Outcome)> {
    let name = &link.name;
    let Some(radio) = Radio::open(link.index) else { return vec![("mode", not_wifi(link))] };
    let found = radio.mode().unwrap_or(Mode::Other(0));
    let mut outcomes = vec![("mode", mode(name, found))];
    let mesh = radio.mesh_config().ok();
    outcomes.extend(mesh.map(|config| ("mesh", mesh_routing(name, config))));
    // An interface that is down cannot be asked for stations.
    if let Some(mac) = link.mac.filter(|_| link.up) {
        let has_stations = radio.has_station_data(mac);
        // Such a driver is built on mac80211, which saves power only in managed mode, and in other
        // modes refuses to change the setting.
        let applies = found == Mode::Managed || !has_stations;
        let saves = applies && radio.saves_power().unwrap_or(false);
        outcomes.push(("power", power(name, saves, mesh)));
        outcomes.push(("stations", stations(name, has_stations)));
    }
    outcomes
}

/// The same for an interface that `--join` has yet to set up.
pub(super) fn examine_for_joining(
    options: &JoinOptions,
    link: &Interface,
) -> Vec<(&'static str, Outcome)> {
    let name = &link.name;
    let Some(radio) = Radio::open(link.index) else { return vec![("mode", not_wifi(link))] };
    if options.wifi_mode == Some(WifiMode::External) {
        let waiting = format!("no other program has joined a mesh with {name} yet");
        let is_joined = link.carrier && radio.mode().is_ok_and(Mode::is_peer_to_peer);
        let joined = (Verdict::Ok, format!("another program has joined a mesh with {name}"));
        return vec![("join", if is_joined { joined } else { (Verdict::Problem, waiting) })];
    }
    if obstacles::may_stay(options, &radio) {
        return vec![("join", (Verdict::Ok, format!("{name} is already in that ad hoc cell")))];
    }
    let wiphy = match obstacles::examine(options, link, &radio) {
        Ok(wiphy) => wiphy,
        Err(obstacle) => {
            return vec![("join", (Verdict::Problem, format!("{name}: {}", obstacle.text)))];
        }
    };
    let modes = match (wiphy.has_mesh, wiphy.has_ad_hoc) {
        (true, true) => "802.11s and ad hoc mode",
        (true, false) => "only 802.11s",
        _ => "only ad hoc mode",
    };
    let country = match obstacles::missing_country(&wiphy) {
        Some(warning) => (Verdict::Warning, warning),
        None => (Verdict::Ok, wiphy.country.unwrap_or_default()),
    };
    vec![("join", (Verdict::Ok, format!("{name} is free, and has {modes}"))), ("country", country)]
}

fn not_wifi(Interface { name, .. }: &Interface) -> Outcome {
    (Verdict::Ok, format!("{name} is not Wi-Fi, so it has no mode"))
}

fn mode(name: &str, mode: Mode) -> Outcome {
    let (suits, mode) = match mode {
        Mode::AdHoc => (true, "IBSS"),
        Mode::MeshPoint => (true, "mesh point"),
        Mode::Ocb => (true, "OCB"),
        Mode::Managed => (false, "managed"),
        Mode::AccessPoint => (false, "AP"),
        Mode::Other(_) => (false, "another"),
    };
    if suits {
        return (Verdict::Ok, format!("{name} is in {mode} mode"));
    }
    let cure = format!("`manetd --join NAME {name}` sets the radio up.");
    (Verdict::Problem, format!("{name} is in {mode} mode, not ad hoc\n{cure}"))
}

fn mesh_routing(name: &str, config: MeshConfig) -> Outcome {
    let (verdict, harm) = match (config.forwarding, config.nolearn == Some(false)) {
        (true, _) => (Verdict::Problem, "forwards by itself, so every node looks one hop away"),
        (false, true) => {
            (Verdict::Warning, "searches for a path to each neighbour, which delays frames")
        }
        (false, false) => return (Verdict::Ok, format!("802.11s's own routing is off on {name}")),
    };
    let nolearn = if config.nolearn.is_some() { " mesh_nolearn=1" } else { "" };
    let cure = format!("Try `iw dev {name} set mesh_param mesh_fwding=0{nolearn}` on every node.");
    (verdict, format!("802.11s on {name} {harm}\n{cure}"))
}

fn power(name: &str, saves: bool, mesh: Option<MeshConfig>) -> Outcome {
    let cure = match mesh {
        Some(config) if config.sleeps => "mesh_param mesh_power_mode=active",
        _ if saves => "power_save off",
        _ => return (Verdict::Ok, format!("{name} does not save power")),
    };
    let harm = "saves power, and a radio that dozes looks like a broken link";
    (Verdict::Warning, format!("{name} {harm}\nTry `iw dev {name} set {cure}`."))
}

fn stations(name: &str, has_data: bool) -> Outcome {
    if has_data {
        return (
            Verdict::Ok,
            format!("the driver of {name} reports each neighbour's signal and rate"),
        );
    }
    let harm = "gives no station data, so links are judged by their loss and by probes alone";
    let cure =
        "For the fastest routes, use an adapter with a mac80211 driver, such as ath9k or mt76.";
    (Verdict::Warning, format!("the driver of {name} {harm}\n{cure}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_wifi_setting_in_the_way_comes_with_its_cure() {
        let right = MeshConfig { forwarding: false, nolearn: Some(true), sleeps: false };
        for (outcome, cure) in [
            (mode("w", Mode::Managed), "--join"),
            (mesh_routing("w", MeshConfig { forwarding: true, ..right }), "mesh_fwding=0"),
            (mesh_routing("w", MeshConfig { nolearn: Some(false), ..right }), "mesh_nolearn=1"),
            (power("w", true, None), "power_save off"),
            (power("w", false, Some(MeshConfig { sleeps: true, ..right })), "mesh_power_mode"),
            (stations("w", false), "mac80211"),
        ] {
            assert!(outcome.0 != Verdict::Ok && outcome.1.contains(cure), "{outcome:?}");
        }
        let fine =
            [mode("w", Mode::AdHoc), mesh_routing("w", right), power("w", false, Some(right))];
        assert_eq!(fine.map(|outcome| outcome.0), [Verdict::Ok; 3]);
    }
}
