// ASP.NET Core's cookie authentication, with its defaults. Every user's password is `secret`.

using System.Security.Claims;
using Microsoft.AspNetCore.Authentication;
using Microsoft.AspNetCore.Authentication.Cookies;

const string Scheme = CookieAuthenticationDefaults.AuthenticationScheme;

var builder = WebApplication.CreateBuilder(args);
builder.Services.AddAuthentication(Scheme).AddCookie(options => options.LoginPath = "/login");
builder.Services.AddAuthorization();
var app = builder.Build();

app.MapGet("/login", () => Page("""
    <form method="post" action="/login">
      <label>Name <input name="username"></label>
      <label>Password <input name="password" type="password"></label>
      <button>Sign in</button>
    </form>
    """));

app.MapPost("/login", async (HttpRequest request) =>
{
    var form = await request.ReadFormAsync();
    if (form["password"] != "secret") return Page("Wrong name or password");
    string name = form["username"];
    return await SignIn(request, name, name.StartsWith("split-") ? 80 : 0);
});

var signedIn = app.MapGroup("").RequireAuthorization();

signedIn.MapGet("/me", (ClaimsPrincipal user) => new { name = user.Identity.Name });

signedIn.MapGet("/home", (ClaimsPrincipal user) => Page($"""
    <p>Signed in as {user.Identity.Name}</p>
    <form method="post" action="/pay"><label>Amount <input name="amount"></label><button>Pay</button></form>
    <form method="post" action="/logout"><button>Sign out</button></form>
    """));

// Issues the cookie again, as an app does when a user's groups have changed.
signedIn.MapGet("/groups/{count:int}", (HttpRequest request, ClaimsPrincipal user, int count) =>
    SignIn(request, user.Identity.Name, count));

signedIn.MapPost("/pay", async (HttpRequest request, ClaimsPrincipal user) =>
{
    var amount = int.Parse((await request.ReadFormAsync())["amount"]);
    File.AppendAllText(app.Configuration["RECORDS"], $"{user.Identity.Name} {amount}\n");
    return Page($"Paid {amount} for {user.Identity.Name}");
});

signedIn.MapPost("/logout", async (HttpRequest request) =>
{
    await request.HttpContext.SignOutAsync();
    return Results.Redirect("/login");
});

app.Run();

// Each group is a claim in the cookie, which is split once it passes 4 KB.
static async Task<IResult> SignIn(HttpRequest request, string name, int groups)
{
    var claims = Enumerable.Range(0, groups).Select(_ => new Claim("group", Guid.NewGuid().ToString()));
    var identity = new ClaimsIdentity(claims.Append(new Claim(ClaimTypes.Name, name)), Scheme);
    await request.HttpContext.SignInAsync(new ClaimsPrincipal(identity));
    return Results.Redirect("/home");
}

static IResult Page(string body) => Results.Content($"<!doctype html><title>Bank</title>{body}", "text/html");
