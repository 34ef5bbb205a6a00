"""The same routes in Flask or in Django, whichever the argument names."""

import json
import logging
import sys

from werkzeug.serving import make_server

ROUTES = {"export": ["GET", "HEAD"], "account": ["DELETE"], "transfer": ["POST"], "wiki": ["POST"]}


def amounts(value):
    for text in (str(value), str(value).replace(",", "")):
        try:
            yield str(float(text))
        except ValueError:
            pass


def saw(route, forms, body):
    """`body` is read as JSON whatever its type, as `json.loads(request.body)` does."""
    pairs = [(name, value) for form in forms for name, values in form.lists() for value in values]
    try:
        document = json.loads(body)
        pairs += document.items()
        pairs.append(("amount", document["payment"]["amount"]))
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    found = [text for name, value in pairs if (route, name) == ("transfer", "amount") for text in amounts(value)]
    trigger = {"transfer": ("to_account", "barred"), "wiki": ("do", "erase")}.get(route)
    return {"X-Saw": " ".join(found + ["guarded"] * (trigger is None or trigger in pairs)), "Content-Length": "0"}


def flask_app():
    from flask import Flask, request

    def view():
        body = request.get_data()
        return "", saw(request.endpoint, [request.args, request.form], body)

    app = Flask(__name__)
    for route, methods in ROUTES.items():
        app.add_url_rule(f"/{route}", route, view, methods=methods, strict_slashes=False)
    return app


def django_app():
    from django.conf import settings
    from django.core.wsgi import get_wsgi_application
    from django.http import HttpResponse
    from django.urls import re_path

    def view(request, route):
        if request.method not in ROUTES[route]:
            return HttpResponse(status=405)
        body = request.body
        return HttpResponse(headers=saw(route, [request.GET, request.POST], body))

    global urlpatterns
    urlpatterns = [re_path(f"^({'|'.join(ROUTES)})/?$", view)]
    settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="unused")
    return get_wsgi_application()


logging.disable()
server = make_server("127.0.0.1", 0, {"flask": flask_app, "django": django_app}[sys.argv[1]](), threaded=True)
print(f"http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
