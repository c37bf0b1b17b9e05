"""Runs a command beside a Ray head with two worker processes, in the namespaces that test_launchers.py makes.

There is no second node, because Ray allows none in the mode that keeps it to loopback.
"""

import os
import socket
import subprocess
import sys
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

assert os.getpid() == 1, "only the end of a private process namespace stops this cluster"
assert [name for _, name in socket.if_nameindex()] == ["lo"], "the network must be private"
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)

# With statistics off, `ray start` still reports that they are off; this server takes the report.
sink = HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler)
threading.Thread(target=sink.serve_forever, daemon=True).start()

with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
    # A head that has no cluster config asks the clouds' metadata services where it is.
    Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n", "utf-8")
    os.environ |= {
        "HOME": home,
        "RAY_TMPDIR": home,
        "RAY_ADDRESS": "127.0.0.1:6379",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, a node's address is then loopback
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{sink.server_port}",
    }
    ray = [sys.executable, "-m", "ray.scripts.scripts"]
    subprocess.run([*ray, "get-auth-token", "--generate"], check=True, stdout=subprocess.DEVNULL)  # into home
    start = [*ray, "start", "--node-ip-address=127.0.0.1"]
    start += ["--disable-usage-stats", "--object-store-memory=100000000"]
    start += ["--head", "--port=6379", "--num-cpus=2", "--include-dashboard=false"]
    subprocess.run(start, cwd=home, check=True, stdin=subprocess.DEVNULL)
    sys.exit(subprocess.run(sys.argv[1:]).returncode)
