# Sinatra, and so Rack's parsers and method override, which Rails uses too.

require "json"
require "sinatra/base"
require "webrick"

class App < Sinatra::Base
  set environment: :production, method_override: true, dump_errors: false, strict_paths: false

  def inputs
    json = (JSON.parse(request.body.tap(&:rewind).read) rescue nil)
    [request.GET, request.POST, json].grep(Hash)
  end

  def amounts(value)
    value.is_a?(String) ? [value.to_f, value.to_i, value.delete(",").to_f] : [value].grep(Numeric)
  end

  def report(found)
    [200, { "X-Saw" => found.flatten.join(" ") }, ""]
  end

  get("/export(.:format)?") { report(["guarded"]) }
  delete("/account") { report(["guarded"]) }
  post("/wiki") { report(inputs.map { |input| "guarded" if Array(input["do"]).include?("erase") }) }
  post("/transfer(.:format)?") do
    report(inputs.map do |input|
      nested = input["payment"]["amount"] if input["payment"].is_a?(Hash)
      [amounts(input["amount"]), amounts(nested), ("guarded" if input["to_account"] == "barred")]
    end)
  end
end

Rack::Handler::WEBrick.run(App, Host: "127.0.0.1", Port: 0, AccessLog: [], Logger: WEBrick::Log.new(File::NULL)) do |server|
  server.config[:AcceptCallback] = ->(socket) { socket.setsockopt(:TCP, :NODELAY, 1) }
  warn "http://127.0.0.1:#{server.config[:Port]}"
end
