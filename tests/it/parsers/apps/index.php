<?php
// A front controller that takes its routes, method overrides and input as PHP's frameworks do.

$raw = file_get_contents('php://input');
$json = json_decode($raw, true);
$form = $_POST;
if ($_SERVER['REQUEST_METHOD'] !== 'POST' && str_contains($_SERVER['CONTENT_TYPE'] ?? '', 'urlencoded')) {
    parse_str($raw, $form);
}
$inputs = [$_GET, $form, is_array($json) ? $json : []];

$method = $_SERVER['REQUEST_METHOD'];
$asked = $_SERVER['HTTP_X_HTTP_METHOD_OVERRIDE'] ?? $_POST['_method'] ?? $_GET['_method'] ?? null;
if ($method === 'POST' && is_string($asked)) {
    $method = strtoupper($asked);
}
$paths = [$_SERVER['PATH_INFO'] ?? '', rawurldecode(parse_url($_SERVER['REQUEST_URI'], PHP_URL_PATH) ?: '')];
$routes = array_map(fn ($path) => $method . ' /' . trim($path, '/'), $paths);

function amounts($value): array
{
    return is_scalar($value) ? [(float) $value, (int) $value, (float) str_replace(',', '', $value)] : [];
}

$saw = [];
if (array_intersect($routes, ['GET /export', 'HEAD /export', 'DELETE /account'])) {
    $saw[] = 'guarded';
}
foreach ($inputs as $input) {
    if (in_array('POST /transfer', $routes)) {
        array_push($saw, ...amounts($input['amount'] ?? null), ...amounts($input['payment']['amount'] ?? null));
        $saw[] = ($input['to_account'] ?? null) === 'barred' ? 'guarded' : '';
    }
    if (in_array('POST /wiki', $routes) && in_array('erase', (array) ($input['do'] ?? []), true)) {
        $saw[] = 'guarded';
    }
}
header('X-Saw: ' . implode(' ', $saw));
header('Content-Length: 0');
