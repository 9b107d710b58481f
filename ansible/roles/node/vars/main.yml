---
node_directory: /etc/distcache/nodes/{{ inventory_hostname }}
node_pki: "{{ distcache_fabric.pki }}/{{ inventory_hostname }}"

# The starts of commands. `node_script` runs one of files/ on the host, from standard input.
node_script: ["{{ ansible_python_interpreter }}", -I, "-"]
node_cli: ["{{ distcache_fabric.python }}", -m, distcache_cli]
node_fabric_options: [--fabric, "{{ distcache_fabric.file }}", --pki, "{{ distcache_fabric.pki }}"]
node_gate: "{{ [distcache_fabric.python, '-m', 'distcache_cli.rollout.gates'] + node_fabric_options }}"
# On the command line, `-e distcache_vouch=server0,server1` gives a string.
node_vouch: >-
  {{ ['--vouch'] + (distcache_vouch.replace(',', ' ').split() if distcache_vouch is string else distcache_vouch) }}

node_survey: "{{ node_surveyed.stdout | from_json }}"
node_bundle: "{{ node_bundled.stdout | from_json }}"
node_archives:
  releases: "{{ node_bundle.releases[node_survey.platform] }}"
  programs: "{{ node_bundle.programs[inventory_hostname] | default(none) }}"
node_release: /opt/distcache/releases/{{ node_archives.releases.name }}
node_program: /opt/distcache/programs/{{ node_archives.programs.name }}
node_daemon_options: >-
  --fabric {{ node_directory }}/fabric.yml --name {{ inventory_hostname }}
  --state-dir /var/lib/distcache/{{ inventory_hostname }} --pki {{ node_directory }}

node_can_drain: "{{ inventory_hostname in groups.spines and not distcache_node.outage }}"
node_warning: >-
  Reloading {{ inventory_hostname }} cuts off {{ distcache_node.outage }} until its program is back.
node_preview: "{{ node_previewed.stdout | from_json if 'stdout' in node_previewed else node_nothing_runs }}"
node_nothing_runs: {running: false, changes: [], entering: [], leaving: [], moving: false}
node_whole_run: >-
  {{ ansible_play_hosts | length == groups.nodes | length and 'services' not in ansible_skip_tags
  and ('all' in ansible_run_tags or 'services' in ansible_run_tags) }}
