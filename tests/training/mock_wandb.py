"""Enough of W&B's server, on loopback, to start, resume and sync one run."""

import gzip
import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.is_down, self.preemptions = False, 0
        self.runs, self.config, self.history = set(), {}, []
        Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def stream(self, path, message):
        self.runs.add(path.removeprefix("/files/").removesuffix("/file_stream"))
        self.preemptions += bool(message.get("preempting"))
        rows = message.get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
        self.history += map(json.loads, rows)
        return {}

    def graphql(self, query, variables):
        project = {"name": variables.get("project") or "ddn-apps", "entity": {"name": "me"}}
        run = {"id": "1", "name": variables.get("name"), "project": project}
        if "upsertBucket" in query:
            self.config = self.config or json.loads(variables.get("config") or "{}")
            return {"upsertBucket": {"bucket": run}}
        if "createRunFiles" in query:
            files = [{"name": name, "uploadUrl": self.url} for name in variables["files"]]
            return {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": files}}
        if "historyTail" in query and self.history:
            last = json.dumps(self.history[-1])
            run |= {"historyTail": json.dumps([last]), "historyLineCount": len(self.history)}
            run |= {"summaryMetrics": last, "config": "{}", "wandbConfig": '{"t": 1}'}
            run |= {"eventsTail": "[]", "eventsLineCount": 0, "logLineCount": 0}
            return {"model": project | {"bucket": run}}
        return {"viewer": {"id": "1", "entity": "me", "username": "me"}, "model": project}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.body())
        if self.server.is_down:
            self.answer(503, {})
        elif self.path.endswith("/file_stream"):
            self.answer(200, self.server.stream(self.path, message))
        else:
            data = self.server.graphql(message["query"], message.get("variables") or {})
            self.answer(200, {"data": data})

    def do_PUT(self):
        self.body()
        self.answer(200, {})

    def body(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(sent) if self.headers.get("Content-Encoding") == "gzip" else sent

    def answer(self, status, content):
        text = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *arguments):
        pass
