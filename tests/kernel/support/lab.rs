//! A lab for one test, driven through `manetd lab`.

use std::ops::Index;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Flow, Host, Process, address, eventually, json, manetd, succeeds};

pub struct Lab {
    pub hosts: Vec<Host>,
    pub owner: Process,
    /// Stands in for /tmp, so that no other lab is in sight.
    pub folder: TempDir,
}

impl Lab {
    /// `arguments` are those of `lab up`.
    pub fn up(arguments: &str) -> Self {
        Self::of(manetd("lab up --foreground").args(arguments.split_whitespace()))
    }

    /// Without daemons, for the test to start its own.
    pub fn bare(arguments: &str) -> Self {
        Self::up(&format!("{arguments} --daemon="))
    }

    pub fn of(command: &mut Command) -> Self {
        let folder = TempDir::new().unwrap();
        let owner = Process::spawn(command.env("TMPDIR", folder.path()), folder.path().join("log"));
        let mut lab = Self { hosts: Vec::new(), owner, folder };
        eventually("the lab is up", || {
            assert!(lab.owner.is_running(), "{}", lab.owner.log());
            lab.owner.log().contains("is up")
        });
        let status = lab.status();
        let host = |node: &Value| Host::at(node["netns"].as_str().unwrap().as_ref());
        lab.hosts = status["nodes"].as_array().unwrap().iter().map(host).collect();
        lab
    }

    /// `manetd lab ARGUMENTS`.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = manetd(&format!("lab {arguments}"));
        command.env("TMPDIR", self.folder.path());
        command
    }

    #[track_caller]
    pub fn order(&self, arguments: &str) -> String {
        succeeds(&mut self.command(arguments))
    }

    pub fn status(&self) -> Value {
        json(&mut self.command("status --json"))
    }

    /// A client, or the mock internet.
    pub fn edge(&self, name: &str) -> Host {
        let mut shell = self.command(&format!("exec {name} -- sh -c"));
        let path = self.folder.path().join(format!("{name}.pid"));
        let script = format!("echo $$ >{0}.new; mv {0}.new {0}; exec sleep 60", path.display());
        let _visitor = Process::spawn(shell.arg(script), self.folder.path().join("visitor"));
        eventually("it has entered", || path.exists());
        let pid = std::fs::read_to_string(&path).unwrap();
        std::fs::remove_file(path).unwrap();
        Host::at(format!("/proc/{}/ns/net", pid.trim()).as_ref())
    }

    /// How many frames each node has put on the air.
    pub fn frames(&self) -> Vec<u64> {
        let status = self.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes.map(|node| node["frames"].as_u64().unwrap()).collect()
    }

    /// Starts a daemon on every node of a bare lab.
    #[track_caller]
    pub fn start_all(&self, arguments: &str) -> Vec<Process> {
        self.hosts.iter().map(|host| host.start(&format!("{arguments} wlan0"))).collect()
    }

    pub fn flow(&self, from: usize, to: usize) -> Flow {
        Flow::new(&self[from], &self[to], address(to))
    }
}

impl Index<usize> for Lab {
    type Output = Host;

    fn index(&self, node: usize) -> &Host {
        &self.hosts[node]
    }
}
